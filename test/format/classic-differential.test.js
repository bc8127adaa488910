import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { OWN_PREFIX } from '../../src/postgres/writers.ts';
import { GiveUp, launch, redis, uniqueName, waitFor } from '../rig/index.js';
import { configFile, testDatabase } from '../support/index.js';
import {
  CLASSIC_DIFFERENCES,
  CLOCKS_AND_VERSIONS,
  isDropped,
  UNSUPPORTED_TYPES,
} from './support/classic-differences.js';
import { Comparison } from './support/compare.js';
import {
  CREATE_TWINS,
  changesOf,
  createAll,
  EXISTING,
  MESSAGES,
  OTHERS,
  TOASTS,
  TWINS,
  twinChanges,
} from './support/operations.js';
import { fillTypeTables, TYPES } from './support/samples.js';
import {
  CREATE_THE_END,
  databaseWithTypes,
  PATIENCE_MS,
  parseEvent,
  sampleOf,
  stream,
  streamConfig,
  THE_END,
  writeTheEnd,
} from './support/streams.js';

/** One workload, read by timescaledb-event-streamer and by Hypertail. Redis is the sink that shows topic, key and schemas. */

const BINARY = process.env.TEST_CLASSIC_BINARY;

const types = TYPES.filter(({ type }) => !UNSUPPORTED_TYPES.test(type)).map((each) => ({
  ...each,
  skips: (literal) => isDropped(each.type, literal),
}));
// The classic tool drops a numeric that is beyond a double, as any in TOAST storage is.
const { toast_numeric, ...others } = { ...OTHERS, ...TOASTS };
const tables = [...types.map(({ table }) => table), ...Object.values(TWINS), ...Object.keys(others)];

/** One of the server's numbered databases, so that both programs can use the same topics. */
async function redisSink(prefix, database) {
  const { host, port } = await redis();
  const client = new Redis({ host, port, db: database });
  const topics = () => client.keys(`${prefix}.*`);
  onTestFinished(async () => {
    for (const topic of await topics()) await client.del(topic);
    client.disconnect();
  });
  const eventsOf = async (topic) =>
    (await client.xrange(topic, '-', '+')).map(([, fields]) => {
      const field = (name) => fields[fields.indexOf(name) + 1];
      return parseEvent({ topic, key: field('key'), value: field('envelope') });
    });
  return {
    sink: { type: 'redis', tombstone: true, redis: { address: `${host}:${port}`, database } },
    count: (table) => client.xlen(`${prefix}.public.${table}`),
    // The classic tool passes on the logical messages that Hypertail writes for itself.
    events: async () =>
      (await Promise.all((await topics()).map(eventsOf)))
        .flat()
        .filter(({ key }) => key.payload?.prefix !== OWN_PREFIX),
  };
}

async function startClassic(database, options) {
  const config = { ...streamConfig(database, options), stats: { enabled: false } };
  const catalog = '_timescaledb_catalog.chunk, _timescaledb_catalog.hypertable';
  await database.query(`CREATE PUBLICATION ${config.postgresql.publication.name} FOR TABLE ${catalog}`);
  const child = launch(BINARY, [`-config=${configFile(config)}`], { stdio: ['ignore', 'pipe', 'pipe'] });
  onTestFinished(() => child.kill('SIGKILL'));
  let log = '';
  for (const output of [child.stdout, child.stderr]) {
    output.on('data', (text) => {
      log += text;
    });
  }
  const until = (what, condition) => {
    const check = () => {
      if (child.exitCode !== null) throw new GiveUp('The classic tool ended');
      return condition();
    };
    return waitFor(check, { what }).catch((error) => {
      throw new Error(`${error.message}\n${log.slice(-3000)}`);
    });
  };
  const streaming = `SELECT FROM pg_stat_replication JOIN pg_replication_slots ON active_pid = pid
    WHERE slot_name = $1 AND state IN ('catchup', 'streaming')`;
  const slot = config.postgresql.replicationslot.name;
  const isStreaming = async () => (await database.rows(streaming, [slot])).length > 0;
  if (!options.snapshot) await until('the classic tool to stream', isStreaming);
  return { until };
}

/** Starts both programs. `bothHave` waits for a table's events, and `compare` adds all so far to a comparison. */
async function startBoth(database, options) {
  const prefix = uniqueName();
  const [ours, theirs] = [await redisSink(prefix, 1), await redisSink(prefix, 2)];
  const streamer = await stream(database, { ...options, prefix, sink: ours.sink });
  const classic = await startClassic(database, { ...options, prefix, sink: theirs.sink });
  return {
    async bothHave(table, count) {
      await streamer.until(async () => (await ours.count(table)) >= count);
      await classic.until(`${count} events of ${table}`, async () => (await theirs.count(table)) >= count);
    },
    compare: async (comparison) => comparison.add(await ours.events(), await theirs.events(), sampleOf),
  };
}

async function compareChanges(comparison) {
  const database = await databaseWithTypes({ types });
  onTestFinished(() => database.drop());
  await database.query(CREATE_TWINS + createAll(others));
  const { bothHave, compare } = await startBoth(database, { tables, hypertables: Object.keys(TWINS) });
  for (const table of Object.entries(TWINS).flat()) {
    const [first, ...rest] = twinChanges(table);
    // The classic tool copies a new chunk, and would fold later changes into the copy.
    await database.query(first);
    await bothHave(table, 2);
    for (const statement of rest) await database.query(statement);
  }
  for (const statement of [fillTypeTables(types), ...MESSAGES, ...changesOf(others)]) await database.query(statement);
  await writeTheEnd(database);
  await bothHave(THE_END, 1);
  await compare(comparison);
}

/** Apart from the changes, since the classic tool's snapshot fails on their tables, and it does not stream after this one. */
async function compareSnapshots(comparison) {
  const database = await testDatabase('old');
  await database.query(`${CREATE_THE_END} ${createAll(EXISTING)}
    CREATE TABLE m (time timestamptz PRIMARY KEY, value float8);
    SELECT create_hypertable('m', 'time');
    INSERT INTO m VALUES ('2024-01-01', 1.5), ('2024-06-01', NULL)`);
  await writeTheEnd(database);
  const options = { tables: Object.keys(EXISTING), hypertables: ['m'], snapshot: 'initial_only' };
  const { bothHave, compare } = await startBoth(database, options);
  for (const table of [...options.tables, 'm', THE_END]) {
    await bothHave(table, (await database.rows(`SELECT FROM ${table}`)).length);
  }
  await compare(comparison);
}

const OPTIONS = { skip: !BINARY, timeout: PATIENCE_MS };

test('every type and operation gives the classic tool’s event, or a listed difference', OPTIONS, async () => {
  const comparison = new Comparison({ ignored: CLOCKS_AND_VERSIONS, listed: CLASSIC_DIFFERENCES });
  await compareChanges(comparison);
  await compareSnapshots(comparison);
  console.info(`timescaledb-event-streamer: ${comparison.summary}`);
  expect(comparison.unexplained.slice(0, 20)).toEqual([]);
  expect(comparison.stale).toEqual([]);
  expect(comparison.compared).toBeGreaterThan(400);
});
