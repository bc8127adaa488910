import { expect, test } from 'vitest';
import { UNCHANGED } from '../../src/change/tuple.ts';
import {
  builtIn,
  change,
  extension,
  failureOf,
  formatOf,
  insert,
  remove,
  tableOf,
  transaction,
  update,
} from './support/direct.js';

/** What the comparison with a running Debezium cannot show: our own events, and where we keep what it loses. */

const debezium = (more, config) => formatOf({ format: 'debezium', ...more }, config);
const metrics = tableOf('metrics', { id: 'int4!', n: 'int4!', v: 'numeric' }, { primaryKey: ['id'] });
const chunk = { schema: '_timescaledb_internal', name: '_hyper_1_1_chunk' };
const optionals = ({ value }) => value.schema.fields[0].fields.map(({ optional }) => optional);

test('a delete invents no value for a NOT NULL column, and its schema allows for that', async () => {
  const format = await debezium({ schemas: true });
  const [created, deleted] = format.events(insert(metrics, ['1', '2', null]), remove(metrics, ['1', null, null]));
  expect(optionals(created)).toEqual([false, false, true]);
  expect(optionals(deleted)).toEqual([true, true, true]);
  expect(deleted.value.payload.before).toEqual({ id: 1, n: null, v: null });
  expect(deleted.key).toEqual(created.key);
});

test('a value that its type cannot hold is kept as text beside the row, with one warning', async () => {
  const format = await debezium();
  const events = format.events(
    update(metrics, ['1', '2', 'NaN'], ['1', '2', 'Infinity']),
    update(metrics, null, ['1', '2', UNCHANGED]),
    insert(metrics, ['1', '2', '3']),
  );
  expect(events.map(({ value }) => value.unconverted)).toEqual([
    { 'before.v': 'NaN', 'after.v': 'Infinity' },
    { 'after.v': '__debezium_unavailable_value' },
    undefined,
  ]);
  expect(events[0].value.after.v).toBeNull();
  expect(format.warnings.map((text) => text.split(' has ')[0])).toEqual([
    'before.v of public.metrics',
    'after.v of public.metrics',
  ]);
});

test('such a value in a key is refused, because keys must differ', async () => {
  const format = await debezium();
  const failure = failureOf(() => format.events(insert({ ...metrics, primaryKey: ['v'] }, ['1', '2', 'NaN'])));
  expect(failure).toMatchObject({ name: 'UnencodableError', salvage: expect.stringContaining('"v":"NaN"') });
});

test('the key is the replica identity when deletes would lack the primary key', async () => {
  const format = await debezium();
  const table = { ...metrics, identityIndex: ['n'] };
  const events = format.events(insert(table, ['1', '2', null]), remove(table, [null, '2', null]));
  expect(events.map(({ key }) => key)).toEqual([{ n: 2 }, { n: 2 }, { n: 2 }]);
});

test('the messages of one change have ids of their own, whichever of them are sent', async () => {
  const moved = update(metrics, ['1', null, null], ['2', '2', null], { beforeIsKey: true });
  const ids = async (more) => (await debezium(more)).events(moved).map(({ id, value }) => `${id} ${value?.op}`);
  expect(await ids()).toEqual(['e1 d', 'e1.1 undefined', 'e1.2 c']);
  expect(await ids({ tombstone: false })).toEqual(['e1 d', 'e1.1 c']);
  expect(await ids({ filters: { f: { condition: 'value.op != "d"' } } })).toEqual(['e1 c']);
});

test('a transaction has one id, and counts only the events that are sent', async () => {
  const format = await debezium({ debezium: { transactions: true }, filters: { f: { condition: 'key.id != 2' } } });
  const other = { ...metrics, name: 'other' };
  const rows = [insert(metrics, ['1', '0', null]), insert(metrics, ['2', '0', null]), insert(other, ['3', '0', null])];
  const copied = insert(metrics, ['4', '0', null], { transaction: null });
  const changes = [change('begin'), ...rows, copied, remove(metrics, ['1', null, null]), change('commit')];
  const id = '771:5000';
  const data_collections = [
    { data_collection: 'public.metrics', event_count: 2 },
    { data_collection: 'public.other', event_count: 1 },
  ];
  const expected = [
    { status: 'BEGIN', id, event_count: null, data_collections: null, ts_ms: 1_700_000_000_123 },
    { id, total_order: 1, data_collection_order: 1 },
    { id, total_order: 2, data_collection_order: 1 },
    null,
    { id, total_order: 3, data_collection_order: 2 },
    undefined,
    { status: 'END', id, event_count: 3, data_collections, ts_ms: 1_700_000_000_123 },
  ];
  const seen = () => format.events(...changes).map(({ value }) => (value?.status ? value : value?.transaction));
  expect(seen()).toEqual(expected);
  expect(seen(), 'when it is replayed').toEqual(expected);
});

test('the source block follows the transaction, its origin and the snapshot mark', async () => {
  const format = await debezium();
  const row = ['1', '2', null];
  const replicated = { ...transaction, previousCommitLsn: null, origin: { name: 'no"de', lsn: 7n } };
  const read = (snapshot) => insert(metrics, row, { op: 'read', transaction: null, snapshot });
  const changes = [
    insert(metrics, row),
    insert(metrics, row, { transaction: replicated }),
    read('first'),
    read('true'),
  ];
  expect(format.events(...changes).map(({ value }) => value.source)).toMatchObject([
    {
      ts_us: 1_700_000_000_123_456,
      sequence: '["3000","4000"]',
      txId: 771,
      lsn: 4000,
      snapshot: 'false',
      origin: null,
    },
    { sequence: '[null,"4000"]', origin: 'no"de', origin_lsn: 7 },
    { snapshot: 'first', txId: null, origin: null },
    { snapshot: 'true' },
  ]);
});

test('an aggregate is named after its view, and its headers name the chunk and the materialization', async () => {
  const materialization = { schema: '_timescaledb_internal', name: '_materialized_hypertable_2' };
  const row = insert({ ...metrics, name: 'hourly', kind: 'aggregate', materialization }, ['1', '2', null], { chunk });
  const [event] = (await debezium({ schemas: true, debezium: { headers: { context: false } } })).events(row);
  expect([event.topic, event.value.schema.name]).toEqual(['p.public.hourly', 'p.public.hourly.Envelope']);
  expect(Object.entries(event.headers)).toEqual([
    ['__debezium_timescaledb_chunk_table', '_hyper_1_1_chunk'],
    ['__debezium_timescaledb_chunk_schema', '_timescaledb_internal'],
    ['__debezium_timescaledb_hypertable_table', '_materialized_hypertable_2'],
    ['__debezium_timescaledb_hypertable_schema', '_timescaledb_internal'],
  ]);
  const bare = await debezium(
    { debezium: { headers: { context: false, chunk: false } } },
    { topic: { aggregates: 'materialization' } },
  );
  expect(bare.events(row)).toMatchObject([
    { topic: 'timescaledb._timescaledb_internal._materialized_hypertable_2', headers: null },
  ]);
});

test.each(['compression', 'decompression', 'chunk_dropped'])('%s goes to a topic of its own', async (op) => {
  const range = { column: 'id', start: '0', end: '10' };
  expect((await debezium()).events(change(op, { table: metrics, chunk, range }))).toMatchObject([
    {
      topic: 'p.chunks',
      key: { schema: 'public', table: 'metrics' },
      value: { op, chunk: { schema: chunk.schema, table: chunk.name, range }, source: { table: 'metrics' } },
    },
  ]);
});

test('a heartbeat goes to partition 0 of its topic', async () => {
  const [event] = (await debezium({ heartbeat: { topic: 'alive.{prefix}' } })).events(change('heartbeat'));
  expect(event).toMatchObject({
    topic: 'alive.p',
    partition: 0,
    key: { serverName: 'p' },
    value: { ts_ms: expect.any(Number) },
  });
});

test.each([
  ['vector', '[1,-2.5,1e-07]', [1, -2.5, 1e-7]],
  ['halfvec', '[0.5]', [0.5]],
  [
    'sparsevec',
    '{1:0.5,3:-2}/5',
    { dimensions: 5, vector: Object.entries({ 1: 0.5, 3: -2 }).map(([at, x]) => [Number(at), x]) },
  ],
  ['sparsevec', '{}/5', { dimensions: 5, vector: [] }],
])('the %s %s of pgvector has Debezium’s form', async (type, text, expected) => {
  const [event] = (await debezium()).events(insert(tableOf('t', { v: { type: extension(type) } }), [text]));
  expect(event.value.after.v).toEqual(expected);
});

test.each([
  ['text', "'it''s'::text", "it's"],
  ['text', "('a'::text || 'b'::text)", undefined],
  ['int4', '1.5', undefined],
  ['int4', '(1 + 2)', undefined],
  ['timestamp', "'2024-01-15'::date", undefined],
  ['float8', "'NaN'::double precision", undefined],
])('a %s whose default is %s declares %j', async (type, defaultExpression, expected) => {
  const table = tableOf('t', { v: { type: builtIn(type), nullable: false, defaultExpression } });
  const [event] = (await debezium({ schemas: true })).events(change('truncate', { table }));
  expect(event.value.schema.fields[0].fields[0].default).toBe(expected);
});
