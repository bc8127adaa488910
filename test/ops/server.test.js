import { expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { silentLogger } from '../../src/logger.ts';
import { startOpsServer } from '../../src/ops/server.ts';
import { refusal } from '../config/support.js';
import { busyStatus } from './support.js';

async function serve(env, status = busyStatus) {
  const { config } = await loadConfig({ env: { STATS_PORT: '0', ...env } });
  const server = await startOpsServer({ config, log: silentLogger, status });
  onTestFinished(() => server.close());
  async function ask(path, options) {
    const response = await fetch(`http://127.0.0.1:${server.port}${path}`, options);
    return [response.status, await response.text()];
  }
  return { ...server, ask };
}

test('health and readiness follow the status', async () => {
  let changes = {};
  const { ask } = await serve({}, () => busyStatus(changes));
  expect([await ask('/healthz'), await ask('/readyz?x=1')].flat()).toEqual([200, 'ok\n', 200, 'ok\n']);
  changes = { phase: 'standby', ready: false };
  expect([await ask('/healthz'), await ask('/readyz')].flat()).toEqual([200, 'ok\n', 503, 'not ready: standby\n']);
  changes = { stuck: 'no progress' };
  expect(await ask('/healthz')).toEqual([503, 'no progress\n']);
});

test('the status route gives the status and the configuration without secrets', async () => {
  const { ask } = await serve({ POSTGRESQL_CONNECTION: 'postgres://me:hunter2@db', TOPIC_PREFIX: 'mine' });
  const [, body] = await ask('/api/v1/status');
  expect(JSON.parse(body)).toMatchObject({
    status: busyStatus(),
    config: { postgresql: { connection: '***' }, topic: { prefix: 'mine' } },
  });
});

test('other paths and methods are refused, and a fault in one request does not end the server', async () => {
  const { ask } = await serve({}, () => {
    throw new Error('private');
  });
  expect(await ask('/metrics')).toEqual([500, 'failed; see the log\n']);
  expect((await ask('/constructor'))[0]).toBe(404);
  expect((await ask('/healthz', { method: 'POST' }))[0]).toBe(405);
});

test('nothing listens when stats are off', async () => {
  expect((await serve({ STATS_ENABLED: 'false' })).port).toBeNull();
});

test('a port that was asked for and is busy is an error', async () => {
  const { port } = await serve({});
  const { text } = await refusal(serve({ STATS_PORT: String(port) }));
  expect(text).toContain(`127.0.0.1:${port}: the port is in use. Choose another stats.port`);
});
