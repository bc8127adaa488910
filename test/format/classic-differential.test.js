import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { GiveUp, launch, redis, uniqueName, waitFor } from '../rig/index.js';
import { configFile } from '../support/index.js';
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
  databaseWithTypes,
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
const others = { ...OTHERS, ...TOASTS, ...EXISTING };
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
    events: async () => (await Promise.all((await topics()).map(eventsOf))).flat(),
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
  const until = (what, condition) =>
    waitFor(
      () => {
        if (child.exitCode !== null) throw new GiveUp(`The classic tool ended:\n${log.slice(-3000)}`);
        return condition();
      },
      { what },
    );
  const streaming = `SELECT FROM pg_stat_replication JOIN pg_replication_slots ON active_pid = pid
    WHERE slot_name = $1 AND state IN ('catchup', 'streaming')`;
  const slot = config.postgresql.replicationslot.name;
  await until('the classic tool to stream', async () => (await database.rows(streaming, [slot])).length > 0);
  return { until };
}

test.skipIf(!BINARY)(
  'every type and operation gives the classic tool’s event, apart from the listed differences',
  async () => {
    const database = await databaseWithTypes({ types });
    onTestFinished(() => database.drop());
    await database.query(CREATE_TWINS + createAll(others));
    const prefix = uniqueName();
    const [ours, theirs] = [await redisSink(prefix, 1), await redisSink(prefix, 2)];
    const options = { tables, hypertables: Object.keys(TWINS), snapshot: 'initial_only', prefix };
    const streamer = await stream(database, { ...options, sink: ours.sink });
    const classic = await startClassic(database, { ...options, sink: theirs.sink });
    const bothHave = async (table, count) => {
      await streamer.until(async () => (await ours.count(table)) >= count);
      await classic.until(`${count} events of ${table}`, async () => (await theirs.count(table)) >= count);
    };
    await bothHave('existing_2', 2);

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

    const comparison = new Comparison({ ignored: CLOCKS_AND_VERSIONS, listed: CLASSIC_DIFFERENCES });
    comparison.add(await ours.events(), await theirs.events(), sampleOf);
    console.info(`timescaledb-event-streamer: ${comparison.compared} events compared, ${comparison.equal} equal`);
    expect(comparison.unexplained.slice(0, 20)).toEqual([]);
    expect(comparison.stale).toEqual([]);
    expect(comparison.compared).toBeGreaterThan(400);
  },
);
