import { createHmac } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { kafka } from '../rig/index.js';
import { readKafka } from '../sinks/support/readers.js';
import { command, testDatabase, uniqueName } from '../support/index.js';
import { groupBy } from './support/compare.js';
import { CREATE_THE_END, stream, streamConfig, THE_END, writeTheEnd } from './support/streams.js';

const CREATE_SPANS = `${CREATE_THE_END}
  CREATE TABLE spans (time timestamptz, span_id int4, trace_id text NOT NULL, email text DEFAULT 'secret-default',
    grade text, card text, note text, PRIMARY KEY (span_id, time));
  SELECT create_hypertable('spans', 'time');`;

const insertSpans = (from, to, note = "'short'") => `
  INSERT INTO spans SELECT timestamptz '2024-01-01Z' + n * interval '12 h', n, 'trace-' || n % 10,
    'secret-email', 'secret-grade', 'secret-card', ${note} FROM generate_series(${from}, ${to}) n`;

const HIDING = { exclude: ['email'], mask: ['grade'], hash: ['card'], salt: 'secret-salt' };
const SHOWN = { grade: '********', card: createHmac('sha256', HIDING.salt).update('secret-card').digest('hex') };
const rulesOf = (rule) => ({ spans: { tables: { includes: ['public.spans'] }, ...rule } });

describe.each(['classic', 'debezium'])('in the %s format', (format) => {
  test('a trace stays in one Kafka partition, and what is hidden is in no record, dead letter or log', async () => {
    const [database, broker] = await Promise.all([testDatabase('new'), kafka()]);
    await database.query(CREATE_SPANS + insertSpans(1, 20));
    const prefix = uniqueName();
    const [topic, deadLetters] = [`${prefix}-all-spans`, `${prefix}-dead`];
    const sink = {
      type: 'kafka',
      format,
      kafka: { brokers: broker.brokers, maxmessagesize: 50_000, topics: { create: true, partitions: 4 } },
      deadletter: { topic: deadLetters },
      rules: rulesOf({ ...HIDING, key: ['trace_id'], topic: '{prefix}-all-{table}' }),
    };
    const options = { hypertables: ['spans'], snapshot: 'initial_only', prefix, sink };
    const streamer = await stream(database, { ...options, env: { LOGGING_LEVEL: 'trace' } });
    const arrival = (name, count) =>
      streamer.until(async () => (await readKafka(broker, [name]).catch(() => [])).length >= count);
    await arrival(topic, 20);
    await database.query(insertSpans(21, 40));
    // One is too large for the sink, and the other comes without its key, which is not in the replica identity.
    await database.query(insertSpans(41, 41, "repeat('x', 60000)"));
    await database.query('DELETE FROM spans WHERE span_id = 1');
    await writeTheEnd(database);
    await arrival(`${prefix}.public.${THE_END}`, 1);
    expect(await streamer.stop()).toBe(0);
    const [records, letters] = [await readKafka(broker, [topic]), await readKafka(broker, [deadLetters])];

    const rows = records.map(({ value }) => JSON.parse(value).payload.after);
    expect(rows).toEqual(Array(40).fill(expect.objectContaining(SHOWN)));
    const traces = [...groupBy(records, ({ key }) => JSON.parse(key).payload.trace_id).values()];
    expect(traces.map((spans) => new Set(spans.map(({ partition }) => partition)).size)).toEqual(Array(10).fill(1));
    expect(new Set(records.map(({ partition }) => partition)).size).toBeGreaterThan(1);
    expect(groupBy(letters, ({ key }) => key).size).toBe(2);
    expect(JSON.stringify([records, letters])).not.toMatch(/secret|email/);
    expect(streamer.stderr).toContain('"trace_id" of public.spans is not in its replica identity');
    expect(streamer.stderr).not.toContain('secret-');
  });

  test('`check` and `run` refuse to mask a key column', async () => {
    const database = await testDatabase('new');
    await database.query(CREATE_SPANS);
    const sink = { format, rules: rulesOf({ mask: ['span_id'] }) };
    const config = { ...streamConfig(database, { hypertables: ['spans'], sink }), stats: { enabled: false } };
    for (const name of ['check', 'run']) {
      const { code, stdout, stderr } = await command(config, [name]);
      expect(stdout + stderr, name).toContain(
        '"span_id" of public.spans is left out or masked, but is part of the key',
      );
      expect(code, name).not.toBe(0);
    }
  });
});
