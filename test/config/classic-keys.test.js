import { stringify as toToml } from 'smol-toml';
import { expect, test } from 'vitest';
import { stringify as toYaml } from 'yaml';
import { loadConfig } from '../../src/config/load.ts';
import { load, loadYaml, nested, valueAt } from './support.js';

const under = (parent, keys) => keys.map(([key, ...rest]) => [`${parent}.${key}`, ...rest]);
const on = (...names) => names.map((name) => [name, true]);
const off = (...names) => names.map((name) => [name, false]);
const empty = (...names) => names.map((name) => [name, '']);
const zero = (...names) => names.map((name) => [name, 0]);

const patterns = [
  ['includes', []],
  ['excludes', []],
];
const rowEvents = on('read', 'insert', 'update', 'delete', 'truncate');
const tls = [...off('tls.enabled', 'tls.skipVerify'), ['tls.clientAuth', 0]];
const aws = under('aws', empty('endpoint', 'region', 'accessKeyId', 'secretAccessKey', 'sessionToken'));
const logFile = under('outputs.file', [
  ...off('enabled', 'rotate', 'compress'),
  ['path', ''],
  ['maxDuration', 0],
  ['maxSize', '5MB', '10MB'],
]);

/** Every key of timescaledb-event-streamer in its YAML spelling, its default here, and another value if need be. */
const KEYS = [
  ...under('postgresql', [
    ...empty('connection', 'password', 'replicationSlot.name'),
    ...on('publication.create', 'replicationSlot.create', 'transaction.window.enabled'),
    ...off('replicationSlot.autoDrop', 'events.message'),
    ['publication.name', 'pg_ts_streamer'],
    ['publication.autoDrop', undefined, false],
    ['snapshot.initial', 'never', 'initial_only'],
    ['snapshot.batchSize', 1000],
    ['transaction.window.timeout', 60],
    ['transaction.window.maxSize', 10_000],
    ...under('tables', patterns),
    ...under('events', rowEvents),
  ]),
  ...under('timescaledb.hypertables', patterns),
  ...under('timescaledb.events', [...rowEvents, ...off('compression', 'decompression', 'message')]),
  ['topic.prefix', 'timescaledb'],
  ['topic.namingStrategy.type', 'debezium', 'debezium'],
  ['stateStorage.type', 'none', 'file'],
  ['stateStorage.file.path', ''],
  ['sink.type', 'stdout', 'kinesis'],
  ['sink.tombstone', undefined, true],
  ...under('sink.filters.mine', [['condition', ''], ['default', true], ...under('tables', patterns)]),
  ...under('sink.nats', [
    ['address', 'nats://localhost:4222'],
    ['authorization', 'userinfo', 'credentials'],
    ...empty('userInfo.username', 'userInfo.password', 'credentials.certificate', 'jwt.jwt', 'jwt.Seed'),
    ['credentials.seeds', []],
    ['timeout', 5, 255],
  ]),
  ...under('sink.kafka', [
    ['brokers', ['localhost:9092']],
    ['idempotent', true],
    ['sasl.enabled', false],
    ['sasl.mechanism', 'PLAIN', 'SCRAM-SHA-512'],
    ...empty('sasl.user', 'sasl.password'),
    ...tls,
  ]),
  ...under('sink.redis', [
    ['network', 'tcp', 'unix'],
    ['address', 'localhost:6379'],
    ['password', ''],
    ...zero('database', 'poolSize', 'retries.maxAttempts'),
    ['retries.backoff.min', 8],
    ['retries.backoff.max', 512],
    ...under('timeouts', zero('dial', 'read', 'write', 'pool', 'idle')),
    ...tls,
  ]),
  ...under('sink.kinesis', [
    ['stream.name', ''],
    ['stream.create', true],
    ['stream.shardCount', 1],
    ['stream.mode', 'PROVISIONED', 'ON_DEMAND'],
    ...aws,
  ]),
  ...under('sink.sqs', [['queue.url', ''], ...aws]),
  ...under('sink.http', [
    ['url', 'http://localhost:80'],
    ['authentication.type', 'none', 'header'],
    ...under('authentication', empty('basic.username', 'basic.password', 'header.name', 'header.value')),
    ...tls,
  ]),
  ...on('stats.enabled', 'stats.runtime.enabled'),
  ['stats.port', undefined, 0],
  ['internal.dispatcher.initialQueueCapacity', 16_384],
  ['internal.snapshotter.parallelism', 5],
  ['internal.encoding.customReflection', false],
  ['plugins', []],
  ...under('logging', [['level', 'info', 'trace'], ['outputs.console.enabled', true], ...logFile]),
  ...under('logging.loggers.mine', [
    ['level', undefined, 'debug'],
    ['outputs.console.enabled', undefined, false],
    ...logFile,
  ]),
];

function unlike(value) {
  if (Array.isArray(value)) return ['a.b', 'c.d'];
  return { boolean: !value, number: value + 7, string: 'other text' }[typeof value];
}

test.for(KEYS.map(([key, fallback, other = unlike(fallback)]) => [key, other]))(
  '%s can be set in TOML, in YAML by either spelling, and in the environment',
  async ([camelCase, value]) => {
    const key = camelCase.toLowerCase();
    const env = { [key.toUpperCase().replaceAll('.', '_')]: String(value) };
    const results = [
      await load(toToml(nested(key, value))),
      await loadYaml(toYaml(nested(camelCase, value))),
      await loadYaml(toYaml(nested(key, value))),
      await loadConfig({ env }),
    ];
    for (const { config, warnings } of results) {
      expect(valueAt(config, key)).toEqual(value);
      expect(warnings).toEqual([]);
    }
  },
);

test('every classic key has its default', async () => {
  const { config } = await load('sink.filters.mine.condition = ""\nlogging.loggers.mine.level = ""');
  expect(KEYS.map(([key]) => [key, valueAt(config, key.toLowerCase())])).toEqual(KEYS.map((row) => row.slice(0, 2)));
});
