// Sends events through one contender, in a process of its own, and prints what that took as JSON.
import { Session } from 'node:inspector/promises';
import { pathToFileURL } from 'node:url';
import { compiled } from '../../support/program.js';

const { contender, sink, prefix, events, batchSize, valueBytes, profile } = JSON.parse(process.argv[2]);
const RECORD_OVERHEAD_BYTES = 70;
const topic = `${prefix}.public.m`;
const { signal } = new AbortController();

async function ownSink(delivery) {
  const load = (path) => import(pathToFileURL(compiled(`src/${path}.js`)));
  const [{ configSchema }, { silentLogger }, { createSink }] = await Promise.all(
    ['config/schema', 'logger', 'sinks/index'].map(load),
  );
  const context = { log: silentLogger, streamId: prefix, topicPrefix: prefix, readOnly: false };
  const own = await createSink(configSchema.parse({ sink: { ...sink, delivery } }), context);
  await own.open(signal);
  if (delivery === 'exactly_once') await own.resume(signal);
  return (batch) => own.write(batch, signal);
}

/** Each through its public API, with the same acknowledgements, ids and headers as the sink. */
const LIBRARIES = {
  async kafka() {
    const { Kafka, Partitioners, logLevel } = (await import('kafkajs')).default;
    const client = new Kafka({ brokers: sink.kafka.brokers, logLevel: logLevel.NOTHING });
    const producer = client.producer({ idempotent: true, createPartitioner: Partitioners.DefaultPartitioner });
    await producer.connect();
    const record = ({ id, key, value }) => ({ key, value, headers: { 'hypertail-id': id } });
    // kafkajs does not split a batch that is above the topic's limit.
    const most = Math.floor(1_000_000 / (valueBytes + RECORD_OVERHEAD_BYTES));
    return async (batch) => {
      for (let at = 0; at < batch.length; at += most) {
        await producer.send({ topic, acks: -1, messages: batch.slice(at, at + most).map(record) });
      }
    };
  },
  async nats() {
    const { connect, headers } = await import('nats');
    const stream = (await connect({ servers: sink.nats.address, noAsyncTraces: true })).jetstream({ timeout: 60_000 });
    function publish({ id, key, value }) {
      const own = headers();
      own.set('key', key);
      own.set('hypertail-id', id);
      return stream.publish(topic, value, { msgID: id, headers: own });
    }
    return (batch) => Promise.all(batch.map(publish));
  },
};

function batchFrom(start) {
  return Array.from({ length: Math.min(batchSize, events - start) }, (_, offset) => {
    const n = start + offset;
    const value = `{"n":${n},"text":"`.padEnd(valueBytes - 2, 'x');
    const id = `0/16B3748:${n}`;
    return { id, topic, key: `{"id":${n}}`, value: `${value}"}`, headers: null, table: 'public.m', position: id };
  });
}

/** The places where most of the time that was not idle was spent, with their shares. */
function busiest({ nodes }) {
  const hits = new Map();
  for (const { callFrame, hitCount } of nodes) {
    const place =
      callFrame.url.replace(/^.*\/(node_modules|\.build-\d+|test)\//, '') || callFrame.functionName || '(native)';
    if (place !== '(idle)') hits.set(place, (hits.get(place) ?? 0) + hitCount);
  }
  const total = [...hits.values()].reduce((sum, count) => sum + count);
  const top = [...hits].sort((a, b) => b[1] - a[1]).slice(0, 8);
  return top.map(([place, count]) => `${Math.round((100 * count) / total)}% ${place}`);
}

const write = await (contender === 'library' ? LIBRARIES[sink.type]() : ownSink(contender));
const session = new Session();
session.connect();
if (profile) for (const method of ['Profiler.enable', 'Profiler.start']) await session.post(method);
const [startedAt, cpuBefore] = [performance.now(), process.cpuUsage()];
for (let start = 0; start < events; start += batchSize) await write(batchFrom(start));
const [seconds, { user, system }] = [(performance.now() - startedAt) / 1000, process.cpuUsage(cpuBefore)];
const places = profile ? busiest((await session.post('Profiler.stop')).profile) : [];
const result = { rate: events / seconds, cpuMicroseconds: (user + system) / events, places };
process.stdout.write(JSON.stringify(result), () => process.exit());
