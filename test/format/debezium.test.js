import { afterAll, beforeAll, expect, test } from 'vitest';
import { Comparison, differences, groupBy, parseExactly } from './support/compare.js';
import { startDebezium } from './support/debezium.js';
import {
  CLOCKS_AND_VERSIONS,
  DEBEZIUM_DIFFERENCES,
  FLAT_CLOCKS_AND_VERSIONS,
  FLAT_DIFFERENCES,
} from './support/debezium-differences.js';
import { change, formatOf, tableOf } from './support/direct.js';
import { askJava, DEBEZIUM_VERSION } from './support/java.js';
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
  linesUntilTheEnd,
  PATIENCE_MS,
  parseEvent,
  sampleOf,
  splitLine,
  stream,
  writeTheEnd,
} from './support/streams.js';

/** One workload, read by Debezium's embedded engine and by Hypertail in every mode. */

const VALUE_TABLES = [...TYPES.map(({ table }) => table), ...Object.keys(TOASTS), 'defaults'];
const OPERATION_TABLES = [...Object.values(TWINS), ...Object.keys(OTHERS)];
const matching = (pattern) => VALUE_TABLES.filter((table) => pattern.test(table) || table === 'defaults');
const TIMES = /_(date|time|interval)/;
const TIMES_AND_MORE = /_(date|time|interval|numeric|money|price|bytea|hstore)/;

const RUNS = {
  defaults: { tables: [...new Set([...VALUE_TABLES, ...OPERATION_TABLES])], debezium: {} },
  operations: {
    // Debezium marks no row as the `first` when its first table is empty.
    tables: [...Object.keys(EXISTING), ...OPERATION_TABLES],
    snapshot: 'initial_only',
    heartbeat: { interval: 500 },
    debezium: { transactions: true, placeholder: 'left as it was' },
  },
  double: {
    tables: matching(TIMES_AND_MORE),
    debezium: {
      time: 'adaptive_time_microseconds',
      decimal: 'double',
      binary: 'base64',
      hstore: 'map',
      interval: 'string',
    },
  },
  connect: {
    tables: matching(TIMES_AND_MORE),
    debezium: { time: 'connect', decimal: 'string', binary: 'base64-url-safe' },
  },
  microseconds: { tables: matching(TIMES_AND_MORE), debezium: { time: 'microseconds', binary: 'hex' } },
  nanoseconds: { tables: matching(TIMES), debezium: { time: 'nanoseconds' } },
  isostring: { tables: matching(TIMES), debezium: { time: 'isostring' } },
  structured: { tables: matching(TIMES), debezium: { time: 'structured' } },
};

const VOLATILE = ['version', 'ts_ms', 'ts_us', 'ts_ns', 'sequence', 'id'];
const ADDED = ['op', 'table', 'source.schema', 'source.db:database', 'name', 'connector', 'snapshot', 'txId', 'lsn'];
const TIMES_OF_COMMIT = ['source.ts_ms', 'source.ts_us', 'source.ts_ns'];
const flatRun = (flat, more) => ({ format: 'flat', tables: ['readings', 'keyless'], debezium: {}, flat, ...more });

/** Debezium has ExtractNewRecordState in these. */
const FLAT_RUNS = {
  flat: flatRun({}, { tables: [...OPERATION_TABLES, 't_numeric', 't_timestamptz', 't_int4_array', 'toast_text'] }),
  rewrite: flatRun(
    {
      deletes: 'rewrite',
      fields: [...VOLATILE, ...ADDED, ...TIMES_OF_COMMIT, 'xmin', 'origin', 'origin_lsn', 'total_order'],
    },
    { tables: ['existing_0', 'readings_full', 'keyless'], snapshot: 'initial_only', debezium: { transactions: true } },
  ),
  both: flatRun({
    deletes: 'rewrite-with-tombstone',
    fields: ['op:operation'],
    headers: [...ADDED, ...TIMES_OF_COMMIT, 'origin'],
    prefix: { fields: '', headers: 'x-' },
  }),
  toTombstone: flatRun({ deletes: 'delete-to-tombstone', headers: ['op', 'table'] }),
  drop: flatRun({ deletes: 'drop' }),
};
const ALL_RUNS = { ...RUNS, ...FLAT_RUNS };

let database;
let engines;
const ours = {};
const theirs = {};
let twins;

const isHeartbeat = ({ topic }) => topic.includes('heartbeat');

beforeAll(async () => {
  database = await databaseWithTypes();
  await database.query(CREATE_TWINS + createAll({ ...OTHERS, ...TOASTS, ...EXISTING }));
  const streamers = {};
  const startOurs = async () => {
    for (const [name, { tables, snapshot, ...sink }] of Object.entries(ALL_RUNS)) {
      streamers[name] = await stream(database, { tables, snapshot, sink: { format: 'debezium', ...sink } });
    }
    const hypertables = Object.keys(TWINS);
    streamers.twins = await stream(database, { hypertables, sink: { format: 'debezium' } });
  };
  [engines] = await Promise.all([startDebezium(database, ALL_RUNS), startOurs()]);
  const { operations, rewrite } = streamers;
  await rewrite.until(() => rewrite.lines.some(({ value }) => value.payload.__snapshot === 'last'));
  await operations.until(() => operations.lines.some(({ value }) => value.payload.source?.snapshot === 'last'));
  await operations.until(() => operations.lines.some(isHeartbeat));

  const twinTables = Object.entries(TWINS).flat();
  const changes = [...twinTables.flatMap(twinChanges), ...MESSAGES, ...changesOf({ ...OTHERS, ...TOASTS })];
  for (const statement of [fillTypeTables(TYPES), ...changes]) await database.query(statement);
  await writeTheEnd(database);

  for (const name of Object.keys(ALL_RUNS)) {
    ours[name] = (await linesUntilTheEnd(streamers[name])).map(splitLine);
    theirs[name] = await engines.eventsOf(name);
  }
  twins = (await linesUntilTheEnd(streamers.twins)).map(splitLine);
}, PATIENCE_MS);

afterAll(async () => {
  await engines?.stop();
  await database?.drop();
});

/** Keeps one heartbeat, and drops the BEGIN and END that Debezium sends round transactions without events. */
function comparable(sent) {
  const events = sent.map(parseEvent);
  const xidOf = ({ value }) => value.payload.id.split(':')[0];
  const isBoundary = ({ topic }) => topic === 'p.transaction';
  const full = new Set(events.filter((event) => isBoundary(event) && event.value.payload.event_count > 0).map(xidOf));
  const heartbeat = events.find(isHeartbeat);
  return events.filter((event) =>
    isBoundary(event) ? full.has(xidOf(event)) : !isHeartbeat(event) || event === heartbeat,
  );
}

test('every type, mode and operation gives Debezium’s event, apart from the listed differences', () => {
  const comparison = new Comparison({ ignored: CLOCKS_AND_VERSIONS, listed: DEBEZIUM_DIFFERENCES });
  for (const run of Object.keys(RUNS)) {
    comparison.add(comparable(ours[run]), comparable(theirs[run]), (event) => ({ run, ...sampleOf(event) }));
  }
  console.info(`Debezium ${DEBEZIUM_VERSION}: ${comparison.summary}`);
  expect(comparison.unexplained.slice(0, 20)).toEqual([]);
  expect(comparison.stale).toEqual([]);
  expect(comparison.compared).toBeGreaterThan(1000);
});

const ofTables = (events, tables) => events.filter(({ topic }) => tables.includes(topic.split('.')[2]));
const isTruncate = ({ topic }) => topic === 'p.truncate';

test('the flat format gives what ExtractNewRecordState does, apart from the listed differences', () => {
  const comparison = new Comparison({ ignored: FLAT_CLOCKS_AND_VERSIONS, listed: FLAT_DIFFERENCES });
  for (const run of Object.keys(FLAT_RUNS)) {
    const [sent, expected] = [ours, theirs].map((all) => ofTables(all[run], FLAT_RUNS[run].tables).map(parseEvent));
    comparison.add(sent, expected, (event) => ({ run, ...sampleOf(event) }));
    // The transform drops a truncate, and leaves alone what is no table's.
    expect(ours[run].filter(isTruncate).length, run).toBeGreaterThan(0);
    const asides = (events) => comparable(events).filter(({ topic }) => /^p\.(message|transaction)$/.test(topic));
    const schemas = (events) => asides(events).map(({ value }) => value.schema);
    expect(schemas(ours[run]), run).toEqual(schemas(theirs[run]));
  }
  console.info(`ExtractNewRecordState: ${comparison.summary}`);
  expect(comparison.unexplained.slice(0, 20)).toEqual([]);
  expect(comparison.stale).toEqual([]);
  expect(comparison.compared).toBeGreaterThan(80);
});

test.each(['both', 'toTombstone'])('the added headers of the flat run %s are the transform’s', (run) => {
  const isCompared = ([name, value]) => value !== null && !/^(hypertail-id|__debezium\.context\..*)$/.test(name);
  const headersOf = (events, read) =>
    ofTables(events, FLAT_RUNS[run].tables).map(({ headers }) => {
      const entries = Object.entries(headers).map(([name, text]) => [name, read(text)]);
      return Object.fromEntries(entries.filter(isCompared));
    });
  const asText = (json) => {
    const { payload } = JSON.parse(json.replace(/"payload":(\d+)/, '"payload":"$1"'));
    return payload === null || typeof payload === 'string' ? payload : JSON.stringify(payload);
  };
  const sent = headersOf(ours[run], String);
  expect(sent).toEqual(headersOf(theirs[run], asText));
  expect(Object.keys(sent[0])).toContain(run === 'both' ? 'x-source_ts_ns' : '__op');
});

test('keys have Debezium’s very bytes, and so its partitions', () => {
  const keys = (events) => events.filter(({ topic }) => topic !== 'p.transaction').map(({ key }) => key);
  expect(keys(ours.defaults)).toEqual(keys(theirs.defaults));
});

test('headers are Debezium’s', () => {
  const withoutIds = (headers, read) =>
    Object.entries(headers).flatMap(([name, text]) =>
      name === 'hypertail-id' ? [] : [[name, name.endsWith('runId') || read(text)]],
    );
  const asText = (json) => {
    const { payload } = JSON.parse(json);
    return typeof payload === 'string' ? payload : JSON.stringify(payload);
  };
  const sent = ours.defaults.map(({ headers }) => withoutIds(headers, String));
  expect(sent).toEqual(theirs.defaults.map(({ headers }) => withoutIds(headers, asText)));
  expect(sent.flat().map(([name]) => name)).toEqual(expect.arrayContaining(['__debezium.newkey', '__debezium.oldkey']));
});

test.each(Object.entries(TWINS))(
  'the hypertable %s gives the events that Debezium gives for %s',
  (hypertable, plain) => {
    const renamed = (event) => parseEvent(JSON.parse(JSON.stringify(event).replaceAll(hypertable, plain)));
    const events = ofTables(twins, [hypertable]);
    const found = differences(events.map(renamed), ofTables(theirs.defaults, [plain]).map(parseEvent));
    expect(found.filter(({ path }) => !/\.(ts_[mun]s|source\.(version|txId|lsn|sequence))$/.test(path))).toEqual([]);
    expect(events).toHaveLength(10);
    expect(events[0].headers).toMatchObject({
      __debezium_timescaledb_chunk_schema: '_timescaledb_internal',
      __debezium_timescaledb_chunk_table: expect.stringMatching(/^_hyper_\d+_\d+_chunk$/),
    });
  },
);

test('what Debezium loses is kept', () => {
  const byTable = groupBy(ours.defaults.map(parseEvent), (event) => sampleOf(event).table);
  const sent = (table, index = 0) => byTable.get(table)[index].value.payload;
  expect(sent('t_name').after.v).toBe('a name');
  expect(sent('t_stamp').after.v).toBe('(f6df43de-36ff-40a5-9d81-caf6a79eb3f8,"2023-01-01 00:00:00+00")');
  expect(sent('t_int4multirange').after.v).toBe('{[1,3),[5,7)}');
  expect(sent('t_interval_array').after.v).toEqual([43_200_000_000, 43_200_000_000]);
  expect(sent('t_mood_array', 1).after.v).toEqual([null, 'ok']);
  expect(sent('t_interval', 8).after.v).toBe('#9223372036854775807');
  expect(sent('t_int4_array', 3).unconverted).toEqual({ 'after.v': '{{1,2},{3,4}}' });
  expect(sent('t_numeric', 7).unconverted).toEqual({ 'after.v': 'NaN' });
  expect(sent('null_default').after.v).toBeNull();
  expect(sent('required', 1).before).toEqual({ id: 1, n: null, note: null });
  for (const [table, events] of byTable) {
    for (const event of events.filter((each) => typeof sampleOf(each).literal === 'string')) {
      const { after, unconverted } = event.value.payload;
      expect(after.v ?? unconverted?.['after.v'], table).toBeDefined();
    }
  }
});

test('Kafka Connect’s JsonConverter reads every key and value, and writes back the same', async () => {
  const dropped = (range) =>
    change('chunk_dropped', { table: tableOf('t', { n: 'int8' }), chunk: { schema: 's', name: 'c' }, range });
  const format = await formatOf({ format: 'debezium', schemas: true });
  const chunkEvents = format.messages(dropped(null), dropped({ column: 'n', start: null, end: '10' }));
  const events = [...Object.values(ours).flat(), ...twins, ...chunkEvents];
  const texts = [...new Set(events.flatMap(({ key, value }) => [key, value]))].filter((text) => text !== null);
  const results = await askJava('ReadConnect', texts);
  console.info(`JsonConverter: ${results.length} distinct keys and values read`);
  expect(results).toHaveLength(texts.length);
  expect(results.filter(({ error }) => error)).toEqual([]);
  const changed = results.flatMap(({ written }, index) =>
    differences(parseExactly(texts[index]), parseExactly(written)),
  );
  // It reads the special floats, which it writes as strings itself, as zero, and so a negative zero.
  expect(changed.filter(({ ours, theirs }) => !(/^(NaN|-?Infinity|0)$/.test(ours) && theirs === 0))).toEqual([]);
});
