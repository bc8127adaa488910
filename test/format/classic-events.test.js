import { expect, test } from 'vitest';
import { arrayOf, builtIn, change, formatOf, insert, remove, tableOf } from './support/direct.js';

const COLUMNS = { ts: 'timestamptz!', dev: 'int4!', val: { type: builtIn('float8'), defaultExpression: '1.5' } };
const metrics = tableOf('m', COLUMNS, { kind: 'hypertable', primaryKey: ['dev', 'ts'], dimensions: ['ts'] });
const ROW = ['2023-01-01 00:00:00+00', '7', '1.5'];
const rangeOf = (subtype) => ({ ...builtIn('range'), kind: 'range', subtype: builtIn(subtype) });

test('key and value carry the classic tool’s schemas, with the key in column order', async () => {
  const [{ topic, key, value }] = (await formatOf({ schemas: true })).events(insert(metrics, ROW));
  expect(topic).toBe('p.public.m');
  expect(key.schema).toEqual({
    type: 'struct',
    name: 'p.public.m.Key',
    optional: false,
    fields: [
      { name: 'ts', index: 0, schema: { type: 'string', optional: false } },
      { name: 'dev', index: 1, schema: { type: 'int32', optional: false } },
    ],
  });
  expect(JSON.stringify(key.payload)).toBe('{"ts":"2023-01-01T00:00:00Z","dev":7}');
  expect(value.schema.fields.map(({ field }) => field)).toEqual([
    'before',
    'after',
    'source',
    'op',
    'tsdb_op',
    'ts_ms',
  ]);
  expect(value.schema.fields[1].fields[2]).toEqual({
    type: 'float64',
    field: 'val',
    index: 2,
    optional: true,
    default: 1.5,
  });
});

test('without a primary key a hypertable’s key is its dimensions, and a plain table’s is empty', async () => {
  const keyless = { ...metrics, primaryKey: [] };
  const events = (await formatOf({})).events(insert(keyless, ROW), insert({ ...keyless, dimensions: [] }, ROW));
  expect(events.map(({ key }) => key)).toEqual([{ ts: '2023-01-01T00:00:00Z' }, {}]);
});

test('a tombstone is sent only when asked for, under the same key and an id of its own', async () => {
  const deleted = remove(metrics, ROW.with(2, null));
  expect((await formatOf({})).events(deleted)).toHaveLength(1);
  const [event, tombstone] = (await formatOf({ tombstone: true })).events(deleted);
  expect(tombstone).toMatchObject({
    id: 'e1.1',
    key: event.key,
    value: { op: 'd', before: event.value.before, after: null },
  });
});

test('an aggregate is named after its materialization, unless the view is asked for', async () => {
  const materialization = { schema: '_timescaledb_internal', name: '_materialized_hypertable_2' };
  const row = insert({ ...metrics, kind: 'aggregate', materialization }, ROW);
  const topics = async (topic) => (await formatOf({}, { topic })).events(row).map((event) => event.topic);
  expect(await topics({})).toEqual(['timescaledb._timescaledb_internal._materialized_hypertable_2']);
  expect(await topics({ aggregates: 'view' })).toEqual(['timescaledb.public.m']);
});

test.each([
  ['compression', 'c'],
  ['decompression', 'd'],
  ['chunk_dropped', 'r'],
])('%s is a $ event on the table’s topic', async (op, tsdb_op) => {
  const events = (await formatOf({})).events(
    change(op, { table: metrics, chunk: { schema: 's', name: 'c' }, range: null }),
  );
  expect(events).toMatchObject([
    { topic: 'p.public.m', key: { schema: 'public', table: 'm' }, value: { op: '$', tsdb_op } },
  ]);
});

test.each([
  [builtIn('float8'), 'NaN', '"NaN"'],
  [builtIn('float4'), '-Infinity', '"-Infinity"'],
  [builtIn('numeric'), 'Infinity', '"Infinity"'],
  [builtIn('numeric'), '1.50', '1.5'],
  [builtIn('date'), 'infinity', '2147483647'],
  [builtIn('timestamp'), '-infinity', '-9223372036854775808'],
  [builtIn('timestamptz'), 'infinity', '"infinity"'],
  [builtIn('timetz'), '23:00:00-05', '"04:00:00.000000"'],
  [builtIn('interval'), '178000000 years', '"178000000 years"'],
  [builtIn('jsonb'), '[1, "<a>"]', String.raw`"[1,\"\\u003ca\\u003e\"]"`],
  [builtIn('jsonb'), '{"z": 1.0, "aa": 9007199254740993}', String.raw`"{\"aa\":9007199254740993,\"z\":1}"`],
  [rangeOf('timestamptz'), 'empty', '"empty"'],
  [rangeOf('date'), '[2022-01-01,infinity)', '"[2022-01-01,infinity)"'],
  [rangeOf('numeric'), '[0.00001,1500000.50)', '"[1e-05,1.5000005e+06)"'],
  [arrayOf(builtIn('date')), '{NULL,1970-01-02}', '[null,1]'],
  [builtIn('unheard_of'), 'a "b"', String.raw`"a \"b\""`],
])('$0.name $1 is $2', async (type, text, json) => {
  const [{ value }] = (await formatOf({})).messages(insert(tableOf('t', { v: { type } }), [text]));
  expect(value).toContain(`"after":{"v":${json}}`);
});

test.each([
  ["nextval('public.t_id_seq'::regclass)", "nextval('t_id_seq'::regclass)"],
  ["public.f('public.ok'::public.mood)", "f('public.ok'::mood)"],
  ['republic."public.f"()', 'republic."public.f"()'],
])('the default %s is declared as %s', async (defaultExpression, declared) => {
  const table = tableOf('t', { v: { type: builtIn('text'), defaultExpression } });
  const [{ value }] = (await formatOf({ schemas: true })).events(insert(table, ['']));
  expect(value.schema.fields[1].fields[0].default).toBe(declared);
});
