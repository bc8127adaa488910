import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { explain, HypertailError, messageOf } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import type { Settings } from '../config.ts';
import { QueryTooLarge } from '../query/groups.ts';
import { BadParameter } from '../query/request.ts';
import { authorize, parseListen } from './access.ts';
import { HttpError, json, type Reply } from './reply.ts';
import type { Route } from './routes.ts';

const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  // The browser itself keeps the page from asking anything of another host.
  'content-security-policy': "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
};

export async function serve(routes: ReadonlyMap<string, Route>, settings: Settings, log: Logger): Promise<Server> {
  const { host, port } = parseListen(settings);
  const server = createServer(async (request, response) => {
    const { status, headers, body } = await route(request, routes, settings.token).catch((error) =>
      failure(error, log),
    );
    request.resume();
    response.writeHead(status, { ...HEADERS, ...headers });
    await pipeline(Readable.from(body), response).catch(() => log.debug('A client left before its reply'));
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const remedy = 'Choose another attribution.listen.';
    throw new HypertailError(`Cannot listen on ${settings.listen}: ${messageOf(cause)}`, { remedy, cause });
  }
  return server.on('error', (error) => log.warn(`The server failed: ${messageOf(error)}`));
}

async function route(request: IncomingMessage, routes: ReadonlyMap<string, Route>, token: string): Promise<Reply> {
  const found = routes.get((request.url ?? '').replace(/\?.*/s, ''));
  if (!found) throw new HttpError(404, 'Not found; the API is POST /api/v1/attribution');
  const method = request.method === 'HEAD' ? 'GET' : request.method;
  if (method !== found.method) throw new HttpError(405, `Use ${found.method}`, { allow: found.method });
  if (!found.isPublic) authorize(request, token);
  return found.handle(request);
}

function failure(error: unknown, log: Logger): Reply {
  if (error instanceof HttpError) return json(error.status, { error: error.message }, error.headers);
  if (error instanceof BadParameter) return json(400, { error: error.message, parameter: error.parameter });
  if (error instanceof QueryTooLarge)
    return json(503, { error: `${error.message}. Narrow the window or add a filter.` });
  log.error(`A request failed: ${explain(error)}`);
  return json(503, { error: 'The results cannot be read now; the service’s log has the cause' });
}
