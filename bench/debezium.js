import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { java, launch, mavenClasspath, run, scratchFolder } from '../test/rig/index.js';
import { PUBLICATION, SLOT } from './lab.js';

export const DEBEZIUM_VERSION = '3.7.1.Final';

const LIBRARIES = [
  `io.debezium:debezium-embedded:${DEBEZIUM_VERSION}`,
  `io.debezium:debezium-connector-postgres:${DEBEZIUM_VERSION}`,
];

/** Kafka Connect's own 2 GB heap would fill with garbage, and make the comparison of memory an easy one. */
const JVM = ['-Xmx512m', '-XX:+UseParallelGC'];

/** Debezium's defaults wait 500 ms on an empty queue and send 16 kB batches, which would be easy to beat. */
const TUNING = {
  throughput: {
    engine: { 'max.batch.size': 4096, 'max.queue.size': 16_384, 'poll.interval.ms': 10 },
    producer: { 'batch.size': 512 << 10, 'linger.ms': 10 },
  },
  latency: {
    engine: { 'max.batch.size': 4096, 'max.queue.size': 16_384, 'poll.interval.ms': 1 },
    producer: { 'batch.size': 128 << 10, 'linger.ms': 0 },
  },
};

const prefixed = (prefix, settings) =>
  Object.fromEntries(Object.entries(settings).map(([name, value]) => [`${prefix}.${name}`, value]));

/** Batch relations are in the chunks' schema too. A SELECT from a compressed chunk gives its rows. */
const snapshotSettings = (threads) => ({
  'snapshot.mode': 'initial',
  'snapshot.max.threads': threads,
  'table.include.list': '_timescaledb_internal[.]_hyper_.*',
});

const DELIVERY = { acks: 'all', 'enable.idempotence': true };

const pairs = (settings) => Object.entries(settings).map((pair) => pair.join('='));

/** The JVM's flags and all that is tuned, for the report. */
export function debeziumSettings({ goal = 'throughput', snapshotThreads }) {
  const { engine, producer } = TUNING[goal];
  const tuned = {
    ...engine,
    ...(snapshotThreads && { 'snapshot.max.threads': snapshotThreads }),
    ...producer,
    ...DELIVERY,
  };
  return [DEBEZIUM_VERSION, ...JVM, ...pairs(tuned)].join(' ');
}

/** Debezium as a contender. With `snapshotThreads` it copies the table, and otherwise it reads the backlog. */
export const debezium = (label, { snapshotThreads } = {}) => ({
  label,
  settings: debeziumSettings({ snapshotThreads }),
  target: 'kafka',
  prepare: prepareDebezium,
  warmUpSeconds: snapshotThreads ? 15 : 25,
  readsTable: Boolean(snapshotThreads),
  snapshotThreads,
});

function engineSettings({ database, prefix, contender }) {
  const { hostname, port, username, searchParams } = new URL(database.url);
  const login = { user: username, password: '', dbname: database.name, sslmode: searchParams.get('sslmode') };
  const connection = prefixed('database', { hostname, port, ...login });
  return {
    name: prefix,
    'connector.class': 'io.debezium.connector.postgresql.PostgresConnector',
    'offset.storage': 'org.apache.kafka.connect.storage.MemoryOffsetBackingStore',
    'offset.flush.interval.ms': 1000,
    ...connection,
    'topic.prefix': prefix,
    'plugin.name': 'pgoutput',
    'slot.name': SLOT,
    'publication.name': PUBLICATION,
    'publication.autocreate.mode': 'disabled',
    'schema.include.list': '_timescaledb_internal',
    'snapshot.mode': 'no_data',
    ...(contender.snapshotThreads && snapshotSettings(contender.snapshotThreads)),
    'tombstones.on.delete': false,
    'converter.schemas.enable': false,
    transforms: 'hypertable',
    ...prefixed('transforms.hypertable', {
      type: 'io.debezium.connector.postgresql.transforms.timescaledb.TimescaleDb',
      'target.topic.prefix': prefix,
      ...connection,
    }),
  };
}

function producerSettings({ sink }) {
  const serializer = 'org.apache.kafka.common.serialization.ByteArraySerializer';
  return {
    'bootstrap.servers': sink.kafka.brokers,
    'key.serializer': serializer,
    'value.serializer': serializer,
    ...DELIVERY,
  };
}

async function prepareJvm() {
  const folder = scratchFolder('debezium');
  const [program, libraries] = [await java(), await mavenClasspath(LIBRARIES)];
  const source = fileURLToPath(new URL('DebeziumToKafka.java', import.meta.url));
  await run(program, ['com.sun.tools.javac.Main', '-proc:none', '-cp', libraries, '-d', folder, source]);
  const files = { engine: join(folder, 'engine.properties'), producer: join(folder, 'producer.properties') };
  const args = [...JVM, '-cp', folder + delimiter + libraries, 'DebeziumToKafka', files.engine, files.producer];
  return { files, launch: () => launch(program, args) };
}

let jvm;
let child;
const isRunning = () => child?.exitCode === null && child.signalCode === null;

async function stop() {
  if (!isRunning()) return;
  child.stdin.write('stop\n');
  await Promise.race([once(child.stdout, 'data'), child.exited]);
  child.kill('SIGSTOP');
}

/**
 * Gives the function that starts Debezium on a job. A new JVM spends most of a short run on compiling, so one JVM
 * serves all runs. It is frozen between them, to take nothing from the other contenders.
 */
async function prepareDebezium(job) {
  jvm ??= await prepareJvm();
  const tuning = TUNING[job.goal ?? 'throughput'];
  for (const [name, settings] of Object.entries({ engine: engineSettings(job), producer: producerSettings(job) })) {
    writeFileSync(jvm.files[name], pairs({ ...settings, ...tuning[name] }).join('\n'));
  }
  return () => {
    if (isRunning()) child.kill('SIGCONT');
    else child = jvm.launch();
    child.stdin.write('start\n');
    return { child, stop };
  };
}
