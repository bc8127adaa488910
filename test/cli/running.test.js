import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { saved } from '../config/support.js';
import { samplesIn } from '../ops/support.js';
import { launch, scratchFolder, withUrl } from '../rig/index.js';
import { command, compiled, hypertail, uniqueName, waitFor } from '../support/index.js';
import { expectRefusal, metricsDatabase, SECRET, streaming } from './support.js';

async function get(streamer, path) {
  const response = await fetch(streamer.url + path);
  return { code: response.status, body: await response.text() };
}

/** Holds a port. Another test's streamer may have it for a moment, and another program for good. */
async function occupy(port) {
  const server = createServer();
  onTestFinished(() => server.close());
  await waitFor(() => once(server.listen(port, '127.0.0.1'), 'listening'), { timeoutMs: 3000 }).catch(() => {});
  return server.address()?.port;
}

test.for(['classic', 'debezium'])('filters choose among live %s events, and the rest is confirmed', async (format) => {
  const database = await metricsDatabase();
  await database.query('CREATE TABLE devices (id int PRIMARY KEY)');
  const filters = {
    hot: { condition: 'value.op == "d" || value.after.value > 30', tables: { includes: ['public.metrics'] } },
    tests: { condition: 'value.after.device startsWith "test-" or key.id in 90..99', default: false },
    schemas: { condition: 'valueSchema.name endsWith ".Envelope" && keySchema.name endsWith ".Key"' },
  };
  const postgresql = { tables: { includes: ['public.devices'] } };
  const config = streaming(database.url, { postgresql, sink: { format, filters, schemas: false, tombstone: false } });
  const streamer = await (await hypertail(config)).ready();
  await database.query(`
    INSERT INTO metrics VALUES (1, 'a', 31), (2, 'a', 30), (3, 'test-a', 40), (4, NULL, 50), (5, 'a', NULL);
    DELETE FROM metrics WHERE id = 2;
    INSERT INTO devices VALUES (90), (6)`);
  await database.query("INSERT INTO metrics VALUES (7, 'a', 0)");
  const [{ lsn }] = await database.rows('SELECT pg_current_wal_lsn() AS lsn');
  const confirmed = 'SELECT FROM pg_replication_slots WHERE slot_name = $1 AND confirmed_flush_lsn >= $2';
  await streamer.until(async () => (await database.rows(confirmed, [config.postgresql.replicationslot.name, lsn]))[0]);
  expect(await streamer.stop()).toBe(0);

  const events = streamer.lines.map((line) => line.payload ?? line.value);
  expect(events.map(({ op, before, after }) => op + (after ?? before).id)).toEqual(['c1', 'c4', 'd2', 'c6']);
  expect(streamer.stderr).not.toContain('sink.filters');
});

test('the routes tell what happened, and neither they nor the fullest log hold a secret or a value', async () => {
  const database = await metricsDatabase();
  await database.query('CREATE TABLE keyless (id int)');
  const path = join(scratchFolder('log'), 'new', 'hypertail.log');
  const config = streaming(withUrl(database.url, { password: new URL(database.url).password || SECRET }), {
    postgresql: { tables: { includes: ['public.keyless'] } },
    sink: { kafka: { sasl: { password: SECRET } }, tpye: 'x' },
    logging: { level: 'trace', format: 'json', outputs: { file: { enabled: true, path } } },
  });
  const streamer = await (await hypertail(config)).ready();
  await database.query(`INSERT INTO metrics VALUES (1, '${SECRET}'), (2, 'b'); DELETE FROM metrics WHERE id = 2`);

  const metrics = await streamer.until(async () => {
    const samples = samplesIn((await get(streamer, '/metrics')).body);
    const caughtUp = samples.hypertail_sink_messages_total === 3 && samples.hypertail_lag_seconds === 0;
    return caughtUp && samples.hypertail_retained_wal_bytes > 0 && samples;
  });
  expect(metrics).toMatchObject({
    hypertail_ready: 1,
    hypertail_sink_available: 1,
    hypertail_largest_transaction_changes: 3,
    'hypertail_events_total{table="public.metrics",op="insert"}': 2,
    'hypertail_events_total{table="public.metrics",op="delete"}': 1,
    'hypertail_capture_gaps{kind="no_replica_identity",table="public.keyless"}': 1,
    streamer_replicationchannel_calls_total: 3,
  });
  expect(metrics.hypertail_sink_latency_seconds_count).toBeGreaterThan(0);
  expect(await get(streamer, '/healthz')).toEqual({ code: 200, body: 'ok\n' });
  const { body } = await get(streamer, '/api/v1/status');
  expect(JSON.parse(body)).toMatchObject({
    status: { phase: 'streaming', slot: config.postgresql.replicationslot, sink: { type: 'stdout', delivered: 3 } },
    config: { timescaledb: config.timescaledb },
  });

  expect(await streamer.stop()).toBe(0);
  expect(readFileSync(path, 'utf8')).toBe(streamer.stderr);
  const lines = streamer.stderr.trimEnd().split('\n');
  expect(lines.map((line) => JSON.parse(line))).toContainEqual(
    expect.objectContaining({ level: 'warn', message: expect.stringMatching(/sink\.tpye .* sink\.type/) }),
  );
  expect(body + streamer.stderr).not.toContain(SECRET);
});

test('a standby is healthy but not ready', async () => {
  const config = streaming((await metricsDatabase()).url);
  await (await hypertail(config)).ready();
  const standby = await hypertail(config);
  await standby.until(async () => (await get(standby, '/readyz')).body === 'not ready: standby\n');
  expect([(await get(standby, '/readyz')).code, (await get(standby, '/healthz')).code]).toEqual([503, 200]);
});

test.for(['SIGINT', 'SIGQUIT'])('a classic start streams although port 8081 is busy, until %s', async (signal) => {
  const database = await metricsDatabase();
  await occupy(8081);
  const yaml = `\uFEFFpostgresql:\r\n  connection: ${database.url}\r\n  replicationSlot: {name: ${uniqueName()}}\r\n`;
  const args = [`-config=${saved('config.yml', yaml)}`, '-verbose', '-caller', '-log-to-stderr'];
  const env = { ...process.env, TIMESCALEDB_HYPERTABLES_INCLUDES: 'public.*' };
  const child = launch(process.execPath, [compiled('cmd/hypertail.js'), ...args], { env });
  onTestFinished(() => child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) {
    child[name].on('data', (text) => {
      output[name] += text;
    });
  }

  await waitFor(() => output.stderr.includes('Streaming from'));
  await database.query('INSERT INTO metrics VALUES (1)');
  await waitFor(() => output.stdout.endsWith('\n'));
  child.kill(signal);
  expect(await child.exited).toBe(0);
  expect(JSON.parse(output.stdout).payload).toMatchObject({ op: 'c', after: { id: 1 } });
  expect(output.stderr).toMatch(/\[WARN\] \[\w+\] \[ops\/server\.js:\d+\] .*127\.0\.0\.1:8081: the port is in use/);
});

test('a busy port that was asked for stops the start', async () => {
  const [database, port] = [await metricsDatabase(), await occupy(0)];
  const env = { STATS_PORT: String(port) };
  await expectRefusal({ config: streaming(database.url), env, says: /the port is in use\. Choose another/ });
});

test('no command prints the password, and with JSON logs a failure is one object', async () => {
  const database = await metricsDatabase();
  const url = withUrl(database.url, { password: new URL(database.url).password || SECRET });
  const config = streaming(url, { logging: { level: 'trace', format: 'json' } });
  for (const args of [['check'], ['setup', '--apply'], ['status', '--json']]) {
    const { code, stdout, stderr } = await command(config, args);
    expect(code, stdout + stderr).toBe(0);
    expect(stdout + stderr).not.toContain(SECRET);
  }
  const { code, stderr } = await command(config, ['run'], { env: { SINK_TYPE: 'absent' } });
  expect({ code, ...JSON.parse(stderr) }).toMatchObject({ code: 1, level: 'error' });
});
