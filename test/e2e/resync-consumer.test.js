/** Runs the consumer of docs/events.md on what `hypertail repair` sends to Kafka. */
import kafkajs from 'kafkajs';
import { expect, onTestFinished, test } from 'vitest';
import { seeded } from '../chaos/random.js';
import { blocksOf, readPage, shows } from '../format/support/events-page.js';
import { kafka, waitFor } from '../rig/index.js';
import { uniqueName } from '../support/index.js';
import { stage } from './support/stage.js';

const TABLES = ['metrics', 'keyless'];
const FIRST_DAY = ['--from', '2025-01-01', '--to', '2025-01-02'];

const create = (name, key) => `CREATE TABLE ${name} (time timestamptz NOT NULL, device int NOT NULL, value int${key});
  SELECT create_hypertable('${name}', by_range('time', interval '1 day'));`;
const SQL = `${create('metrics', ', PRIMARY KEY (device, time)')} ${create('keyless', '')}
  ALTER TABLE keyless REPLICA IDENTITY FULL`;

const fill = (table, from, to) => `INSERT INTO ${table}
  SELECT '2025-01-01Z'::timestamptz + h * interval '12 hours', d, 0 FROM generate_series(0, 3) h, generate_series(${from}, ${to}) d`;

/** Gives the messages of each partition, and keeps adding to them. */
async function follow(brokers, topics) {
  const client = new kafkajs.Kafka({ brokers, logLevel: kafkajs.logLevel.NOTHING });
  const [admin, consumer] = [client.admin(), client.consumer({ groupId: uniqueName(), maxWaitTimeInMs: 100 })];
  await Promise.all([admin.connect(), consumer.connect()]);
  onTestFinished(async () => {
    await consumer.disconnect();
    await admin.deleteTopics({ topics }).finally(() => admin.disconnect());
  }, 60_000);
  await admin.createTopics({ waitForLeaders: false, topics: topics.map((topic) => ({ topic, numPartitions: 4 })) });
  for (const topic of topics) await waitFor(() => admin.fetchTopicOffsets(topic));
  const partitions = new Map();
  await consumer.subscribe({ topics, fromBeginning: true });
  await consumer.run({
    eachMessage: async ({ topic, partition, message }) => {
      const name = `${topic}/${partition}`;
      partitions.set(name, [...(partitions.get(name) ?? []), { ...message, topic }]);
    },
  });
  return partitions;
}

/** The partitions one after another, and interleaved at random. */
function* orders(partitions) {
  const random = seeded(1, 'orders');
  for (let round = 0; round < 25; round++) {
    yield random.shuffle(partitions).flat();
    const next = partitions.map((messages) => messages.values());
    yield random
      .shuffle(partitions.flatMap((messages, at) => messages.map(() => at)))
      .map((at) => next[at].next().value);
  }
}

const sorted = (rows) =>
  rows.map(({ time, device, value }) => `${new Date(time).toISOString()} ${device} ${value}`).sort();

test('the documented consumer equals the tables after a repair, in any order of partitions', async () => {
  const page = readPage();
  const { replica } = await import(`data:text/javascript,${encodeURIComponent(blocksOf(page, 'js')[0])}`);
  const [{ brokers }, prefix] = [await kafka(), uniqueName()];
  const partitions = await follow(brokers, [...TABLES.map((table) => `${prefix}.public.${table}`), `${prefix}.resync`]);
  const sink = { type: 'kafka', tombstone: true, kafka: { brokers } };
  const config = { topic: { prefix }, sink, postgresql: { events: { message: false } } };
  const s = await stage('new', { sql: SQL, config });
  // Only a session that begins after `setup` publishes its new chunks.
  const writer = await s.database.connect();
  const both = async (...statements) => {
    for (const table of TABLES) for (const statement of statements) await writer.query(statement(table));
  };
  const rebuilt = (table, messages) => {
    const { take, rows } = replica('public', table);
    messages.forEach(take);
    return sorted(rows());
  };
  const all = () => [...partitions.values()].flat();
  const source = async (table) => sorted(await s.database.rows(`SELECT * FROM ${table}`));
  const caughtUp = (table) =>
    s.streamer.until(async () => String(rebuilt(table, all())) === String(await source(table)), { what: table });

  // This run leaves out the deletes and updates of the first day, so the consumer diverges.
  await s.start({ timescaledb: { events: { update: false, delete: false } } });
  await both(
    (table) => fill(table, 1, 10),
    (table) => `DELETE FROM ${table} WHERE device < 4 AND time < '2025-01-02Z'`,
    (table) => `UPDATE ${table} SET value = 1 WHERE device < 7 AND time < '2025-01-02Z'`,
  );
  await s.run(fill('keyless', 9, 10));
  await s.streamer.until(() => all().length === 88);
  await s.stop();
  for (const table of TABLES) expect(rebuilt(table, all())).not.toEqual(await source(table));

  await s.start();
  await both((table) => `DELETE FROM ${table} WHERE device = 5`);
  expect(await s.command(['repair', 'public.metrics', ...FIRST_DAY])).toMatchObject({ code: 0 });
  expect(await s.command(['repair', 'public.keyless', ...FIRST_DAY])).toMatchObject({ code: 0 });
  const write = (round) =>
    both(
      (table) => `UPDATE ${table} SET value = value + 1 WHERE device IN (6, 9)`,
      (table) => fill(table, 20 + round, 20 + round),
      (table) => `DELETE FROM ${table} WHERE device = ${19 + round}`,
    );
  await write(0);
  for (const table of TABLES) await caughtUp(table);
  expect(await s.command(['repair', 'public.keyless'])).toMatchObject({ code: 0 });
  await write(1);
  const resyncs = () => all().filter(({ topic }) => topic.endsWith('.resync'));
  // The whole table has a resync for each of its two chunks.
  await s.streamer.until(() => resyncs().length === 4);
  await write(2);
  for (const table of TABLES) await caughtUp(table);

  expect([...partitions.keys()].filter((name) => name.includes('metrics'))).toHaveLength(4);
  // Hypertail puts events without a key in one partition. A tool that mirrors the topic may spread them.
  const lanes = [...partitions.values()].flatMap((messages) =>
    messages[0].key ? [messages] : messages.map((one) => [one]),
  );
  for (const table of TABLES) {
    const expected = await source(table);
    for (const messages of orders(lanes)) expect(rebuilt(table, messages)).toEqual(expected);
  }
  const example = JSON.parse(blocksOf(page, 'json').find((block) => block.includes('resync')));
  const events = resyncs().map(({ key, value }) => ({ ...example, key: JSON.parse(key), value: JSON.parse(value) }));
  expect(events.filter((event) => shows(example, event))).toHaveLength(1);
});

test('a table whose time column is hidden is repaired whole, under one resync without a range', async () => {
  const rules = { times: { tables: { includes: ['public.keyless'] }, mask: ['time'] } };
  const s = await stage('new', { sql: `${SQL}; ${fill('keyless', 1, 1)}`, config: { sink: { rules } } });
  await s.start();
  expect(await s.command(['repair', 'public.keyless', ...FIRST_DAY])).toMatchObject({ code: 0 });
  await s.streamer.until(() => s.lines.length === 5);
  await s.settle('keyless');
  expect(s.lines.map(({ value }) => value.after?.time ?? value.resync.range)).toEqual([
    null,
    ...Array(4).fill('********'),
  ]);
});
