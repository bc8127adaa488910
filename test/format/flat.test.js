/** What ExtractNewRecordState has no answer to. debezium.test.js compares the rest with it. */
import { describe, expect, test } from 'vitest';
import { change, failureOf, formatOf, insert, remove, tableOf, update } from './support/direct.js';

const table = tableOf('m', { id: 'int4!', v: 'numeric' }, { primaryKey: ['id'] });
const simple = tableOf('t', { id: 'int4!', n: 'int4!' }, { primaryKey: ['id'] });
const flatOf = (flat, sink) => formatOf({ format: 'flat', flat, ...sink });
const brief = (events) => events.map(({ id, key, value }) => [id, key?.id, value]);

describe.each([
  ['tombstone', [['e1', 1, null]]],
  ['delete-to-tombstone', [['e1', 1, null]]],
  ['drop', []],
  ['rewrite', [['e1', 1, { id: 1, n: null, __deleted: 'true' }]]],
  [
    'rewrite-with-tombstone',
    [
      ['e1', 1, { id: 1, n: null, __deleted: 'true' }],
      ['e1.1', 1, null],
    ],
  ],
])('without schemas, in the mode %s', (deletes, ofDelete) => {
  test('a delete gives its messages, and a tombstone has no bytes', async () => {
    const { events, messages } = await flatOf({ deletes });
    expect(brief(events(remove(simple, ['1', null])))).toEqual(ofDelete);
    expect(messages(remove(simple, ['1', null])).map(({ value }) => value)).not.toContain('null');
  });

  test('the new half of a change of key has the next id', async () => {
    const { events } = await flatOf({ deletes });
    const row = { id: 2, n: 5, ...(deletes.startsWith('rewrite') && { __deleted: 'false' }) };
    const id = ofDelete.length === 0 ? 'e1' : `e1.${ofDelete.length}`;
    const moved = update(simple, ['1', null], ['2', '5'], { beforeIsKey: true });
    expect(brief(events(moved))).toEqual([...ofDelete, [id, 2, row]]);
  });
});

test('a row is its columns and nothing else, unless headers are asked for', async () => {
  const row = insert(simple, ['1', '2'], { chunk: { schema: 's', name: 'c' } });
  expect((await flatOf({})).messages(row)).toEqual([
    { id: 'e1', topic: 'p.public.t', key: '{"id":1}', value: '{"id":1,"n":2}', headers: null, table: 'public.t' },
  ]);
  const [{ headers }] = (await flatOf({}, { debezium: { headers: { chunk: true } } })).messages(row);
  expect(headers).toEqual({ __debezium_timescaledb_chunk_table: 'c', __debezium_timescaledb_chunk_schema: 's' });
});

test.each([
  [{}, {}],
  [{ fields: ['op', 'table'] }, { __op: 'c', __table: 'e"mpty' }],
  [
    { deletes: 'rewrite', fields: ['txId'] },
    { __deleted: 'false', __txId: 771 },
  ],
])('a row without columns is JSON with %j', async (flat, value) => {
  expect((await flatOf(flat)).events(insert(tableOf('e"mpty', {}), []))[0].value).toEqual(value);
});

test('a value that its type cannot hold keeps its text, which the schema declares', async () => {
  const { events, warnings } = await flatOf({ fields: ['op'] }, { schemas: true });
  const [{ value }] = events(insert(table, ['1', 'NaN']));
  expect(value.payload).toEqual({ id: 1, v: null, __op: 'c', __unconverted: { v: 'NaN' } });
  expect(value.schema.fields.map(({ field }) => field)).toEqual(Object.keys(value.payload));
  expect(warnings).toEqual([expect.stringContaining('"__unconverted"')]);
});

test('added headers follow each event, and are one object while they stay the same', async () => {
  const { messages } = await flatOf({ headers: ['op', 'txId'] });
  const copied = insert(simple, ['3', '3'], { transaction: null });
  const sent = messages(insert(simple, ['1', '1']), insert(simple, ['2', '2']), copied, remove(simple, ['1', null]));
  const streamed = { __op: 'c', __txId: '771' };
  expect(sent.map(({ headers }) => headers)).toEqual([streamed, streamed, { __op: 'c' }, { ...streamed, __op: 'd' }]);
  expect(sent[1].headers).toBe(sent[0].headers);
});

test('a filter sees the envelope, so it can tell a delete and read the old row', async () => {
  const filters = { only: { condition: 'value.op != "d" || value.before.id == 2' } };
  const { events } = await flatOf({}, { filters });
  const sent = events(remove(simple, ['1', null]), remove(simple, ['2', null]), insert(simple, ['3', '4']));
  expect(sent.map(({ key, value }) => [key.id, value])).toEqual([
    [2, null],
    [3, { id: 3, n: 4 }],
  ]);
});

test('by `position`, a consumer applies truncates and resyncs in whatever order the topics are read', async () => {
  const at = (position, index) => `${position.toString(16).toUpperCase().padStart(16, '0')}-000000000${index}`;
  const row = (id, eventId) => insert(simple, [String(id), '0'], { id: eventId });
  const { events } = await flatOf({ fields: ['position'] });
  const survivors = (...changes) => {
    const sent = events(...changes);
    const [{ topic, key, value }, ...others] = sent.filter((event) => event.topic !== 'p.public.t');
    expect([key, others]).toMatchObject([{ schema: 'public', table: 't' }, []]);
    const { before } = value[topic.slice('p.'.length)];
    return sent.filter((event) => event.value.__position >= before).map((event) => event.key.id);
  };
  const earlier = [row(1, `copy-${at(9, 1)}`), row(2, at(10, 1))];
  const truncate = change('truncate', { table: simple, id: `${at(10, 2)}-000000` });
  expect(survivors(...earlier, truncate, row(3, at(10, 3)), row(4, `copy-${at(11, 1)}`))).toEqual([3, 4]);
  const resync = change('resync', { table: simple, range: null, before: 11n, transaction: null });
  expect(survivors(...earlier, resync, row(3, `copy-${at(11, 1)}`), row(4, at(11, 1)))).toEqual([3, 4]);
});

test('a dropped chunk has the event that it has in Debezium’s format', async () => {
  const range = { column: 'id', start: '0', end: '10' };
  const dropped = change('chunk_dropped', { table, chunk: { schema: 's', name: 'c' }, range });
  const [{ topic, value }] = (await flatOf({})).events(dropped);
  expect([topic, value]).toMatchObject(['p.chunks', { op: 'chunk_dropped', chunk: { range } }]);
});

test.each([
  [{ fields: ['tabel'] }, /sink.flat.fields has "tabel", which is no field/],
  [{ headers: ['source.op'] }, /sink.flat.headers has "source.op", which is no field/],
  [{ fields: ['op:a:b'] }, /no field/],
  [{ fields: [''] }, /no field/],
  [{ fields: ['id'] }, /means transaction.id, but events are not numbered/],
  [{ fields: ['op', 'table:op'] }, /adds "__op" twice/],
  [{ fields: ['op:deleted'], deletes: 'rewrite' }, /"__deleted", which is a name that Hypertail uses/],
  [{ headers: ['op:id'], prefix: { headers: 'hypertail-' } }, /"hypertail-id", which is a name that Hypertail uses/],
])('%j is refused', async (flat, message) => {
  await expect(flatOf(flat)).rejects.toMatchObject({
    message: expect.stringMatching(message),
    remedy: expect.any(String),
  });
});

test('validation refuses a column with the name of an added field, and a table in the topic of truncates', async () => {
  const named = await flatOf({ fields: ['op:n'], prefix: { fields: '' } });
  expect(failureOf(() => named.validate([simple])).message).toMatch(/"n" of public.t has the name of an added field/);
  const rules = { t: { tables: { includes: ['public.t'] }, topic: '{prefix}.truncate' } };
  const routed = await flatOf({}, { rules });
  expect(failureOf(() => routed.validate([simple])).message).toMatch(/truncates collide/);
  (await formatOf({ format: 'debezium', rules })).validate([simple]);
});

test.each([
  ['tombstone', 1],
  ['rewrite', 0],
])('in the mode %s, validation gives %i warnings of deletes that have no key', async (deletes, count) => {
  const { validate, warnings } = await flatOf({ deletes });
  validate([simple, tableOf('inserts', { n: 'int4' }), tableOf('keyless', { n: 'int4' }, { fullIdentity: true })]);
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/^public.keyless has no key/)));
});
