import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { parseExactly } from './compare.js';
import { askJava } from './java.js';

/**
 * Stands in for Confluent's schema registry, which is in no package index that the rig uses. It stores schemas and
 * checks nothing. `faults` holds functions that each answer one request in its place.
 */
export async function startRegistry() {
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

export function schemaIdOf(framed) {
  if (framed[0] !== 0) throw new Error('The frame does not start with a zero');
  return framed.readUInt32BE(1);
}

/** Has Apache's Java reader read each `[framed bytes, the reader's schema id]`. The writer's is the default. */
export async function readAvro({ schemas }, items) {
  const data = items.map(([framed, reader]) => {
    const writer = schemaIdOf(framed);
    return { writer, reader: reader ?? writer, bytes: framed.subarray(5).toString('base64') };
  });
  return (await askJava('ReadAvro', { schemas, data })).map(parseExactly);
}
