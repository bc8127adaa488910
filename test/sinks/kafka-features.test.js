import { createHook } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import kafkajs from 'kafkajs';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Transactions } from '../../src/sinks/kafka/transactions.ts';
import { freePort, kafka, uniqueName } from '../rig/index.js';
import { merge } from '../support/merge.js';
import { kafkaClient, withAdmin } from './support/kafka-admin.js';
import { kcat, readKafka } from './support/readers.js';
import {
  attemptFailure,
  events,
  failureOf,
  idsOf,
  never,
  openSink,
  padded,
  positionAt,
  resumeSink,
} from './support/sinks.js';

let server;
const settings = (extra) => ({
  type: 'kafka',
  kafka: merge({ brokers: server.brokers, timeout: 60, topics: { create: true } }, extra),
});
const read = (prefix, isolation) => readKafka(server, [`${prefix}.public.a`], isolation);
const write = async (prefix, extra, batch) => (await openSink(prefix, settings(extra))).write(batch, never);

async function topicSetting(name, setting) {
  const resources = [{ type: kafkajs.ConfigResourceTypes.TOPIC, name, configNames: [setting] }];
  const answer = await withAdmin(server, (admin) => admin.describeConfigs({ resources }));
  return answer.resources[0].configEntries[0].configValue;
}

/** The records of the first partition with their batches' headers, which kcat does not show. */
async function rawRecords(topic) {
  const consumer = kafkaClient(server).consumer({ groupId: uniqueName(), maxWaitTimeInMs: 50 });
  onTestFinished(() => consumer.disconnect());
  await consumer.subscribe({ topic, fromBeginning: true });
  return new Promise((resolve) => consumer.run({ eachBatch: async ({ batch }) => resolve(batch.messages) }));
}

beforeAll(async () => {
  server = await kafka();
});

test('a record has the key, the value, the headers, the id and the time', async () => {
  const prefix = uniqueName();
  const [plain, tombstone, binary] = events(prefix, 0, 3);
  const bytes = new TextEncoder().encode('.bytes').subarray(1);
  const before = Date.now();
  await write(prefix, {}, [
    plain,
    { ...tombstone, value: null, headers: { é: '世' } },
    { ...binary, key: null, value: bytes },
  ]);
  const records = await read(prefix);
  expect(records).toMatchObject([
    { id: 'e0', key: plain.key, value: plain.value, headers: {} },
    { id: 'e1', key: tombstone.key, value: null, headers: { é: '世' } },
    { id: 'e2', key: null, value: 'bytes' },
  ]);
  expect(records[0].ts).toBeGreaterThanOrEqual(before);
});

test('values on either side of each length’s encoding arrive whole', async () => {
  const prefix = uniqueName();
  const sizes = [0, 1, 32, 33, 63, 64, 8191, 8192, (1 << 20) - 1, 1 << 20];
  const batch = events(prefix, 0, sizes.length).map((message, n) => ({ ...message, value: 'v'.repeat(sizes[n]) }));
  await write(prefix, { topics: { config: ['max.message.bytes=2000000'] } }, batch);
  expect((await read(prefix)).map(({ value }) => value.length)).toEqual(sizes);
});

test('keys go to the partitions that librdkafka’s Java-compatible partitioner chooses', async () => {
  const [prefix, other] = [uniqueName(), uniqueName()];
  const text = fc.string({ unit: 'binary', maxLength: 40 }).map((key) => JSON.stringify(key));
  const keys = [...new Set(fc.sample(text, { seed: 1, numRuns: 400 })), '1', `"${'long'.repeat(2000)}"`];
  const batch = events(prefix, 0, keys.length).map((message, n) => ({ ...message, key: keys[n] }));
  await write(prefix, { topics: { partitions: 7 } }, batch);
  await write(other, { topics: { partitions: 7 } }, [{ ...events(other, 0, 1)[0], key: null }]);
  const flags = ['-P', '-t', `${other}.public.a`, '-K', '\t', '-X', 'partitioner=murmur2_random'];
  await kcat(server, flags, keys.map((key) => `${key}\tv\n`).join(''));
  const partitions = async (name) => new Map((await read(name)).map(({ key, partition }) => [key, partition]));
  const ours = await partitions(prefix);
  expect(new Map([...ours, [null, 0]])).toEqual(await partitions(other));
  expect([ours.size, new Set(ours.values()).size]).toEqual([keys.length, 7]);
});

test('a message may name its partition', async () => {
  const prefix = uniqueName();
  const batch = events(prefix, 0, 3).map((message, n) => ({ ...message, partition: n + 1 }));
  const failure = await attemptFailure(prefix, settings({ topics: { partitions: 3 } }), batch);
  expect(failure).toMatchObject({ kind: 'rejected', index: 2, delivered: 2 });
  expect((await read(prefix)).map(({ id, partition }) => `${id} ${partition}`).sort()).toEqual(['e0 1', 'e1 2']);
});

test.each(['gzip', 'snappy'])('%s fits an event that is otherwise too large', async (compression) => {
  const prefix = uniqueName();
  const batch = events(prefix, 0, 500);
  batch[7] = padded(batch[7], 2_000_000);
  await write(prefix, { compression }, batch);
  expect((await read(prefix)).map(({ value }) => value)).toEqual(batch.map(({ value }) => value));
});

test.each([true, false])('with idempotent = %s, batches are numbered or not', async (idempotent) => {
  const prefix = uniqueName();
  const sink = await openSink(prefix, settings({ idempotent }));
  for (const from of [0, 2]) await sink.write(events(prefix, from, from + 2), never);
  const sequences = (await rawRecords(`${prefix}.public.a`)).map(({ batchContext }) => batchContext.firstSequence);
  expect(sequences).toEqual(idempotent ? [0, 0, 2, 2] : [-1, -1, -1, -1]);
});

test('creates a topic with its settings, and learns to fit batches into its limit', async () => {
  const prefix = uniqueName();
  await write(prefix, { topics: { config: ['max.message.bytes=3000'] } }, events(prefix, 0, 400));
  expect(await topicSetting(`${prefix}.public.a`, 'max.message.bytes')).toBe('3000');
  expect(idsOf(await read(prefix))).toEqual(idsOf(events(prefix, 0, 400)));
});

test('leaves a topic to the broker’s own creation, and passes a dead seed by', async () => {
  const prefix = uniqueName();
  const brokers = [`127.0.0.1:${await freePort()}`, ...server.brokers];
  await write(prefix, { brokers, topics: { create: false } }, events(prefix, 0, 2));
  expect(idsOf(await read(prefix))).toEqual(['e0', 'e1']);
});

test.each([
  [{ topics: { replicationfactor: 99 } }, 'refused to create the topic'],
  [{ topics: { config: ['nonsense'] } }, 'sink.kafka.topics.config'],
  [{ sasl: { enabled: true, mechanism: 'GSSAPI' } }, 'GSSAPI'],
  [{ brokers: [] }, 'sink.kafka.brokers'],
])('stops on %j', async (extra, cause) => {
  const failure = await attemptFailure(uniqueName(), settings(extra));
  expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining(cause) });
});

test('names the record without a key that a compacted topic refuses', async () => {
  const prefix = uniqueName();
  const batch = events(prefix, 0, 9).map((message, n) => (n === 5 ? { ...message, key: null } : message));
  const failure = await attemptFailure(prefix, settings({ topics: { config: ['cleanup.policy=compact'] } }), batch);
  expect(failure).toMatchObject({ kind: 'rejected', index: 5, delivered: 5 });
  expect(idsOf(await read(prefix))).toEqual(idsOf(batch.slice(0, 5)));
});

test('a check creates no topic', async () => {
  const prefix = uniqueName();
  await openSink(prefix, { ...settings(), delivery: 'exactly_once' }, { readOnly: true });
  const topics = await withAdmin(server, (admin) => admin.listTopics());
  expect(topics.filter((topic) => topic.includes(prefix))).toEqual([]);
});

test('an idle sink runs no timer loop', async () => {
  const prefix = uniqueName();
  await write(prefix, {}, events(prefix, 0, 1));
  const started = [];
  const hook = createHook({ init: (_, type) => started.push(type) }).enable();
  await sleep(300);
  hook.disable();
  expect(started.filter((type) => type === 'Timeout').length).toBeLessThan(5);
});

describe('exactly-once', () => {
  /** Leaves a transaction open with all its records written, as a crash before the commit does. */
  async function crashIn(prefix, batch) {
    const { sink } = await resumeSink(prefix, settings());
    const end = vi.spyOn(Transactions.prototype, 'end').mockRejectedValue(new Error('crash'));
    await failureOf(sink.write(batch, never));
    end.mockRestore();
  }

  test('a write that was not committed has neither events nor position', async () => {
    const prefix = uniqueName();
    await (await resumeSink(prefix, settings())).sink.write(events(prefix, 0, 2), never);
    const large = events(prefix, 2, 8).map((message) => padded(message, 400_000));
    await crashIn(prefix, large);
    const { sink, position } = await resumeSink(prefix, settings());
    expect(position).toBe(positionAt(1));
    await sink.write(large, never);
    expect((await resumeSink(prefix, settings())).position).toBe(positionAt(7));
    expect(idsOf(await read(prefix))).toEqual(idsOf(events(prefix, 0, 8)));
    expect(await read(prefix, 'read_uncommitted')).toHaveLength(14);
  });

  test('the position is found behind many aborted transactions', async () => {
    const prefix = uniqueName();
    await (await resumeSink(prefix, settings())).sink.write(events(prefix, 0, 2), never);
    for (let crashes = 0; crashes < 35; crashes++) await crashIn(prefix, events(prefix, 2, 3));
    expect((await resumeSink(prefix, settings())).position).toBe(positionAt(1));
  });

  test('the position is in a compacted topic, has a version, and an unknown one is refused', async () => {
    const prefix = uniqueName();
    const topic = `hypertail-position.${prefix}`;
    await (await resumeSink(prefix, settings())).sink.write(events(prefix, 0, 2), never);
    await resumeSink(prefix, settings());
    expect(await topicSetting(topic, 'cleanup.policy')).toBe('compact');
    const stored = (await readKafka(server, [topic])).map(({ value }) => JSON.parse(value));
    expect(stored).toEqual([{ version: 1, position: positionAt(1) }]);
    await kcat(server, ['-P', '-t', topic, '-k', '"position"'], '{"version":2,"position":"x"}\n');
    const failure = await failureOf(resumeSink(prefix, settings()));
    expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining(topic) });
  });
});
