import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { silentLogger } from '../../src/logger.ts';
import { startOpsServer } from '../../src/ops/server.ts';
import { configFrom, load, saved } from '../config/support.js';
import { busyStatus } from '../ops/support.js';
import { capture } from '../rig/index.js';
import { compiled } from '../support/index.js';

const pathOf = (name) => fileURLToPath(new URL(`../../deploy/${name}`, import.meta.url));
const read = (name) => readFileSync(pathOf(name), 'utf8');

test('the Compose file’s configuration loads, and names the addresses of its services', async () => {
  const { services } = parse(read('compose/compose.yaml'), { merge: true });
  const { config, warnings } = await load(read('compose/hypertail.toml'));
  expect(warnings).toEqual([]);
  expect(services.kafka.environment.KAFKA_ADVERTISED_LISTENERS).toContain(`//${config.sink.kafka.brokers[0]},`);
  for (const url of [config.postgresql.connection, config.sink.nats.address]) {
    const { hostname, port } = new URL(url);
    expect(services[hostname].ports).toEqual([`127.0.0.1:${port}:${port}`]);
  }
});

test('the Kubernetes manifest runs two instances that share a slot and their state', async () => {
  const objects = parseAllDocuments(read('kubernetes/hypertail.yaml')).map((document) => document.toJS());
  const { ConfigMap, Deployment } = Object.fromEntries(objects.map((object) => [object.kind, object]));
  const { config, warnings } = await load(ConfigMap.data['config.toml']);
  expect(warnings).toEqual([]);
  expect(Deployment.spec.replicas).toBe(2);
  expect(config).toMatchObject({
    postgresql: { replicationslot: { name: 'hypertail' } },
    statestorage: { type: 'postgres' },
    stats: { port: Deployment.spec.template.spec.containers[0].ports[0].containerPort },
  });
});

test.for([
  ['', 'hypertail'],
  ['check -c a.toml', 'hypertail check -c a.toml'],
  ['-config=a.toml', 'hypertail -config=a.toml'],
  ['help', 'hypertail help'],
  ['hypertail status', 'hypertail status'],
  ['./timescaledb-event-streamer -verbose', 'hypertail -verbose'],
  ['/bin/echo another program', 'another program'],
])('the image’s entry point, given "%s", runs "%s"', async ([given, expected]) => {
  const folder = dirname(saved('hypertail', '#!/bin/sh\necho hypertail "$@"\n', { mode: 0o755 }));
  const args = given.split(' ').filter(Boolean);
  expect((await capture(pathOf('entrypoint.sh'), args, { env: { PATH: folder } })).stdout).toBe(`${expected}\n`);
});

test('the health check finds the port through the container’s command line or the variable', async () => {
  let stuck = null;
  const config = await configFrom('stats.port = 0');
  const server = await startOpsServer({ config, log: silentLogger, status: () => busyStatus({ stuck }) });
  onTestFinished(() => server.close());
  const file = saved('health.toml', `stats.port = ${server.port}`);
  const check = (words, env = {}) =>
    capture(process.execPath, [compiled('cmd/healthcheck.js'), saved('cmdline', `${words.join('\0')}\0`)], { env });

  const underInit = ['init', '--', 'hypertail-entrypoint', '/usr/sbin/timescaledb-event-streamer', `-config=${file}`];
  expect(await check(underInit)).toMatchObject({ code: 0, stderr: '' });
  stuck = 'no progress';
  const unhealthy = { code: 1, stderr: 'Unhealthy: no progress\n' };
  expect(await check(['sh', '-c', 'start'], { TIMESCALEDB_EVENT_STREAMER_CONFIG: file })).toMatchObject(unhealthy);
  await server.close();
  expect((await check(['node', '/usr/local/bin/hypertail', '-c', file])).stderr).toContain('does not answer');
});
