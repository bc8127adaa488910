// Each sink behind the compiled program and a real TimescaleDB.

import { expect, test } from 'vitest';
import { command, hypertail } from '../support/index.js';
import { merge } from '../support/merge.js';
import { BARE_EVENTS, insertRows, numbersOf, PLACES, setUp } from './support/places.js';

const CHANGES = `
  INSERT INTO m SELECT '2024-01-01Z'::timestamptz + n * interval '1 day', n, 'é' FROM generate_series(1, 3) n;
  UPDATE m SET note = 'changed' WHERE n = 2;
  DELETE FROM m WHERE n = 3`;
const EXPECTED = ['c 1 é', 'c 2 é', 'c 3 é', 'u 2 changed', 'd 3 null'];

function summary(value) {
  const { op, before, after = before } = JSON.parse(value).payload;
  return `${op} ${after.n} ${after.note}`;
}

test('stdout gets each change as a line', async () => {
  const { database, config } = await setUp('stdout');
  const streamer = await (await hypertail(config)).ready();
  await database.query(CHANGES);
  await streamer.until(() => streamer.lines.length >= EXPECTED.length);
  expect(await streamer.stop()).toBe(0);
  expect(streamer.rawLines.map(summary)).toEqual(EXPECTED);
});

test.each(Object.keys(PLACES))('%s passes the check, and gets each change in the classic format', async (type) => {
  const { database, config, topic, read } = await setUp(type);
  expect(await command(config, ['check'])).toMatchObject({ code: 0 });
  const streamer = await (await hypertail(config)).ready();
  await database.query(CHANGES);
  await streamer.until(async () => (await read()).length >= EXPECTED.length);
  expect(await streamer.stop()).toBe(0);

  const stored = await read();
  expect(stored.map(({ value }) => summary(value))).toEqual(EXPECTED);
  expect(new Set(stored.map(({ id }) => id)).size).toBe(EXPECTED.length);
  expect([stored[0].topic, JSON.parse(stored[0].value).schema.name]).toEqual([topic, `${topic}.Envelope`]);
  if ('key' in stored[0]) expect(JSON.parse(stored[0].key).payload).toEqual({ ts: '2024-01-02T00:00:00Z', n: 1 });
});

test('JetStream takes a tombstone for no repeat of its delete', async () => {
  const { database, config, read } = await setUp('nats', { ...BARE_EVENTS, tombstone: true });
  const streamer = await (await hypertail(config)).ready();
  await database.query(`${insertRows(1, 1)}; DELETE FROM m; ${insertRows(2, 2)}`);
  await streamer.until(async () => (await read()).length >= 4);
  expect((await read()).map(({ value }) => value && JSON.parse(value).op)).toEqual(['c', 'd', '', 'c']);
});

test('a sink without exactly-once refuses the setting at start', async () => {
  const { config } = await setUp('http');
  const { code, stderr } = await command(merge(config, { sink: { delivery: 'exactly_once' } }), ['run']);
  expect([code, stderr]).toEqual([1, expect.stringContaining('the http sink cannot deliver exactly once')]);
});

test.each([
  ['kafka', 'exactly_once'],
  ['nats', 'exactly_once'],
  ['redis', 'exactly_once'],
  ['http', 'at_least_once'],
])('an event that %s never takes stops the stream, until it may be a dead letter (%s)', async (type, delivery) => {
  const { database, config, read, topic, deadTopic } = await setUp(type, { ...BARE_EVENTS, delivery });
  const on = async (wanted) => (await read()).filter((message) => message.topic === wanted);
  const letters = async () => (await on(deadTopic)).map(({ value }) => JSON.parse(value));
  const strict = await (await hypertail(config)).ready();
  await database.query(insertRows(1, 5, "CASE WHEN n IN (3, 5) THEN repeat('private ', 140000) END"));
  expect(await strict.exited).toBe(1);
  expect(strict.stderr).toContain('public.m');
  expect(strict.stderr).toContain('sink.deadletter.topic');
  expect(strict.stderr).not.toMatch(/private|\n\s+at /);
  expect(numbersOf(await on(topic)).filter((n) => n > 2)).toEqual([]);

  const lenient = merge(config, { sink: { deadletter: { topic: deadTopic } } });
  const first = await hypertail(lenient);
  await first.until(async () => (await letters()).filter(({ part, parts }) => part === parts).length === 2);
  expect(await first.stop()).toBe(0);
  await database.query(insertRows(6, 6));
  const second = await hypertail(lenient);
  await second.until(async () => numbersOf(await on(topic)).includes(6));

  const numbers = numbersOf(await on(topic));
  expect(delivery === 'exactly_once' ? numbers : [...new Set(numbers)]).toEqual([1, 2, 4, 6]);
  const texts = new Map();
  for (const { id, text } of await letters()) texts.set(id, (texts.get(id) ?? '') + text);
  expect(strict.stderr).toContain([...texts.keys()][0]);
  const restored = [...texts.values()].map((text) => JSON.parse(text));
  expect(restored.map((message) => message.topic)).toEqual([topic, topic]);
  expect(numbersOf(restored)).toEqual([3, 5]);
  expect(JSON.parse(restored[0].value).after.note === 'private '.repeat(140_000), 'the note is whole').toBe(true);
  expect((await letters())[0]).toMatchObject({ version: 1, table: 'public.m', part: 1 });
});

async function errorCount({ url }) {
  const metrics = await (await fetch(`${url}/metrics`)).text();
  return Number(/^hypertail_sink_errors_total (\d+)/m.exec(metrics)[1]);
}

test.each([
  ['nats', 'at_least_once'],
  ['redis', 'exactly_once'],
  ['http', 'at_least_once'],
])('an outage of %s keeps the replication connection, the slot’s place and the order (%s)', async (type, delivery) => {
  const { database, config, read, link } = await setUp(type, { ...BARE_EVENTS, delivery });
  const streamer = await (await hypertail(config)).ready();
  async function insert(from, to) {
    await database.query(insertRows(from, to));
    return (await database.rows('SELECT pg_current_wal_lsn() AS lsn'))[0].lsn;
  }
  async function slot(lsn = '0/0') {
    const [row] = await database.rows(`SELECT active_pid AS pid, confirmed_flush_lsn >= '${lsn}' AS passed
      FROM pg_replication_slots WHERE slot_name = '${config.postgresql.replicationslot.name}'`);
    return row;
  }
  const before = await insert(1, 10);
  await streamer.until(async () => (await slot(before)).passed);
  const { pid } = await slot();

  link.cut();
  const lsn = await insert(11, 100);
  await insert(101, 200);
  await streamer.until(() => streamer.stderr.includes('is not available'));
  await streamer.until(async () => (await errorCount(streamer)) >= 4);
  expect(await slot(lsn)).toEqual({ pid, passed: false });

  link.restore();
  await streamer.until(async () => (await read()).length >= 200 && (await slot(lsn)).passed);
  expect(numbersOf(await read())).toEqual(Array.from({ length: 200 }, (_, at) => at + 1));
  expect((await slot()).pid).toBe(pid);
});
