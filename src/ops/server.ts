import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { redact } from '../config/redact.ts';
import type { Config } from '../config/schema.ts';
import { DEFAULT_STATS_PORT } from '../config/sections/operations.ts';
import { explain, HypertailError, messageOf } from '../errors.ts';
import type { Logger } from '../logger.ts';
import type { Metrics } from './metrics.ts';
import type { Status } from './status.ts';

export interface OpsOptions {
  config: Config;
  log: Logger;
  status(): Status;
}

export interface OpsServer {
  /** Null when nothing is served. */
  port: number | null;
  observeSinkLatency(seconds: number): void;
  close(): Promise<void>;
}

interface Reply {
  code: number;
  body: string;
  type?: string;
}

type Routes = ReadonlyMap<string, () => Reply | Promise<Reply>>;

const NOT_SERVING: OpsServer = { port: null, observeSinkLatency() {}, async close() {} };

/** Serves metrics, health and status. */
export async function startOpsServer(options: OpsOptions): Promise<OpsServer> {
  const { config, log } = options;
  if (!config.stats.enabled) return NOT_SERVING;
  const metrics = new (await import('./metrics.ts')).Metrics({ runtime: config.stats.runtime.enabled });
  const routes = routesFor(options, metrics);
  const server = createServer(async (request, response) => {
    const { code, body, type } = await answer(request, routes).catch((error): Reply => {
      log.error(`A status request failed: ${messageOf(error)}`);
      return { code: 500, body: 'failed; see the log\n' };
    });
    const headers = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff', allow: 'GET, HEAD' };
    response.writeHead(code, { ...headers, 'content-type': type ?? 'text/plain; charset=utf-8' }).end(body);
  });
  if (!(await listen(server, options))) return NOT_SERVING;
  server.on('error', (error) => log.warn(`The status server failed: ${messageOf(error)}`));

  const { port } = server.address() as AddressInfo;
  log.info(`Serving metrics and health on ${config.stats.host}:${port}`);
  return {
    port,
    observeSinkLatency: (seconds) => metrics.observeSinkLatency(seconds),
    close: () => new Promise((resolve) => server.close(() => resolve()).closeAllConnections()),
  };
}

async function listen(server: Server, { config: { stats }, log }: OpsOptions): Promise<boolean> {
  const port = stats.port ?? DEFAULT_STATS_PORT;
  try {
    await once(server.listen(port, stats.host), 'listening');
    return true;
  } catch (cause) {
    const busy = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
    const problem = busy ? 'the port is in use' : messageOf(cause);
    const error = new HypertailError(`Cannot serve metrics and health on ${stats.host}:${port}: ${problem}`, {
      remedy: `Choose another stats.port${busy ? '' : ' or stats.host'}, or set stats.enabled = false.`,
      cause,
    });
    if (!busy || stats.port !== undefined) throw error;
    log.warn(explain(error));
    return false;
  }
}

function routesFor({ config, status }: OpsOptions, metrics: Metrics): Routes {
  const verdict = (problem: string | null): Reply => ({
    code: problem === null ? 200 : 503,
    body: `${problem ?? 'ok'}\n`,
  });
  const readiness = ({ ready, phase }: Status) => verdict(ready ? null : `not ready: ${phase}`);
  const report = () => JSON.stringify({ status: status(), config: redact(config) });
  return new Map<string, () => Reply | Promise<Reply>>([
    ['/metrics', async () => ({ code: 200, body: await metrics.render(status()), type: metrics.contentType })],
    ['/healthz', () => verdict(status().stuck)],
    ['/readyz', () => readiness(status())],
    ['/api/v1/status', () => ({ code: 200, body: report(), type: 'application/json' })],
  ]);
}

async function answer({ url = '', method }: IncomingMessage, routes: Routes): Promise<Reply> {
  const route = routes.get(url.replace(/\?.*/s, ''));
  if (!route) return { code: 404, body: `not found; try ${[...routes.keys()].join(', ')}\n` };
  return method === 'GET' || method === 'HEAD' ? route() : { code: 405, body: 'only GET and HEAD\n' };
}
