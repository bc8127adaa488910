// The sink routes its own requests, so leaders and coordinators on different brokers are its own business too.
import { expect, test, vi } from 'vitest';
import { freePort, kafka, uniqueName } from '../rig/index.js';
import { withAdmin } from './support/kafka-admin.js';
import { readKafka } from './support/readers.js';
import { deliver, events, makeSink, never, withoutRepeats } from './support/sinks.js';

const BATCH = 200;

async function twoBrokers() {
  const settings = {
    'default.replication.factor': 2,
    'transaction.state.log.replication.factor': 2,
    'transaction.state.log.num.partitions': 2,
  };
  const first = await kafka({ dedicated: true, settings });
  const follower = {
    'node.id': 2,
    'process.roles': 'broker',
    'controller.quorum.voters': `1@127.0.0.1:${first.ports.CONTROLLER}`,
  };
  const port = await freePort();
  const listeners = `INTERNAL://127.0.0.1:${port}`;
  const own = { ...settings, ...follower, listeners, 'advertised.listeners': listeners };
  const second = await kafka({ dedicated: true, clusterId: first.clusterId, settings: own });
  return { first, second, brokers: [`127.0.0.1:${port}`, ...first.brokers] };
}

/** Kafka keeps the order within a partition, and so for each key. */
const byKey = (messages) => messages.toSorted((a, b) => a.key.localeCompare(b.key)).map(({ id }) => id);

test('writes to each partition’s leader, and carries on when one broker of two is killed', async () => {
  const { first, second, brokers } = await twoBrokers();
  const streams = [];
  // The two transactional ids fall into different partitions of the transaction log: each broker coordinates one.
  for (const transactionalid of ['', 'a', 'b']) {
    const [prefix, exactlyOnce] = [uniqueName(), transactionalid !== ''];
    const sink = await makeSink(prefix, {
      type: 'kafka',
      delivery: exactlyOnce ? 'exactly_once' : 'at_least_once',
      kafka: { brokers, transactionalid, topics: { create: true, partitions: 4 } },
    });
    await deliver(sink, events(prefix, 0, BATCH), { exactlyOnce });
    streams.push({ sink, prefix, exactlyOnce, topic: `${prefix}.public.a` });
  }
  await withAdmin(first, async (admin) => {
    const names = ['__transaction_state', ...streams.map(({ topic }) => topic)];
    for (const { partitions } of (await admin.fetchTopicMetadata({ topics: names })).topics) {
      expect(new Set(partitions.map(({ leader }) => leader))).toEqual(new Set([1, 2]));
    }
  });

  async function writeThroughFailure({ sink, prefix, exactlyOnce }) {
    for (let sent = BATCH; ; sent += BATCH) {
      const batch = events(prefix, sent, sent + BATCH);
      const failure = await sink.write(batch, never).catch((error) => error);
      if (sent === 3 * BATCH) void second.kill();
      if (!failure) continue;
      expect(failure).toMatchObject({ kind: 'retry' });
      await deliver(sink, batch.slice(failure.delivered), { exactlyOnce });
      await deliver(sink, events(prefix, sent + BATCH, sent + 2 * BATCH), { exactlyOnce });
      return sent + 2 * BATCH;
    }
  }
  const counts = await Promise.all(streams.map(writeThroughFailure));

  for (const [at, { prefix, topic, exactlyOnce }] of streams.entries()) {
    async function compare() {
      const stored = await readKafka(first, [topic]);
      expect(byKey(exactlyOnce ? stored : withoutRepeats(stored))).toEqual(byKey(events(prefix, 0, counts[at])));
    }
    await vi.waitFor(compare, { timeout: 30_000 });
  }
});
