import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

/** Records requests and hands out ids. `faults` holds functions that each answer one request in its place. */
export async function faultyRegistry() {
  const registry = { schemas: [], requests: [], faults: [] };
  const server = createServer(async (request, response) => {
    const { schema } = await json(request);
    const subject = decodeURIComponent(/\/subjects\/([^/]+)\/versions$/.exec(request.url)[1]);
    registry.requests.push({ subject, schema, path: request.url, authorization: request.headers.authorization });
    if (registry.faults.length > 0) return registry.faults.shift()(response);
    if (!registry.schemas.includes(schema)) registry.schemas.push(schema);
    response.end(JSON.stringify({ id: registry.schemas.indexOf(schema) }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(registry, { url: `http://127.0.0.1:${server.address().port}` });
}
