import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { postgres } from '../rig/index.js';
import { CLASSIC_VALUES } from './support/classic-values.js';
import { parseExactly } from './support/compare.js';
import { CREATE_TWINS, MESSAGES, TWINS, twinChanges } from './support/operations.js';
import { TYPES } from './support/samples.js';
import { CREATE_THE_END, databaseWithTypes, linesUntilTheEnd, stream, writeTheEnd } from './support/streams.js';

const payloadsOf = async (streamer) => (await linesUntilTheEnd(streamer)).map((line) => parseExactly(line).payload);

test('every type and its array arrives from a hypertable: in a new chunk, in a known one, and as NULL', async () => {
  const database = await databaseWithTypes({ types: [] });
  onTestFinished(() => database.drop());
  await database.query(`CREATE TABLE wide (ts timestamptz PRIMARY KEY, ${TYPES.map(({ table, type }) => `${table} ${type}`)});
    SELECT create_hypertable('wide', 'ts')`);
  const streamer = await stream(database, { hypertables: ['wide'], sink: {} });
  const literals = TYPES.map(({ literals: [first] }) => pg.escapeLiteral(first));
  for (const hour of [1, 2]) await database.query(`INSERT INTO wide VALUES ('2024-01-01 0${hour}:00Z', ${literals})`);
  await database.query(`INSERT INTO wide VALUES ('2024-01-01 03:00Z')`);
  await writeTheEnd(database);

  const expected = (type) =>
    type.endsWith('[]') ? Array(2).fill(CLASSIC_VALUES[type.slice(0, -2)]) : CLASSIC_VALUES[type];
  const row = (hour, cell) => ({
    ts: `2024-01-01T0${hour}:00:00Z`,
    ...Object.fromEntries(TYPES.map(({ table, type }) => [table, cell(type)])),
  });
  expect((await payloadsOf(streamer)).map(({ after }) => after)).toStrictEqual([
    row(1, expected),
    row(2, expected),
    row(3, () => null),
  ]);
});

describe.each(['old', 'new'])('on the %s catalog', (edition) => {
  let database;
  let payloads;

  beforeAll(async () => {
    database = await (await postgres(edition)).createDatabase();
    await database.query(CREATE_TWINS + CREATE_THE_END);
    const tables = { tables: Object.values(TWINS), hypertables: Object.keys(TWINS) };
    const streamer = await stream(database, { ...tables, sink: { tombstone: true } });
    for (const statement of [...Object.entries(TWINS).flat().flatMap(twinChanges), ...MESSAGES])
      await database.query(statement);
    await writeTheEnd(database);
    payloads = await payloadsOf(streamer);
  });

  afterAll(() => database?.drop());

  const rowsOf = (table) =>
    payloads.filter(({ source }) => source.table === table).map(({ source, ts_ms, ...rest }) => rest);
  const first = { time: '2024-01-01T00:00:00Z', device: 1, value: 1.5, note: 'a' };
  const updated = { ...first, value: 2.5 };
  const moved = { ...updated, device: 3 };
  const second = { time: '2024-01-01T01:00:00Z', device: 2, value: null, note: expect.stringMatching(/^\w{9600}$/) };
  const keyOf = (row) => ({ ...row, value: null, note: null });

  test.each(['readings', 'hyper'])(
    '%s has only the key in an old row, and leaves an unchanged large value out',
    (table) => {
      expect(rowsOf(table)).toStrictEqual([
        { op: 'c', after: first },
        { op: 'c', after: second },
        { op: 'u', after: updated },
        { op: 'u', after: { time: second.time, device: 2, value: 3.5 } },
        { op: 'u', before: keyOf(updated), after: moved },
        { op: 'd', before: keyOf(moved) },
        { op: 'd', before: keyOf(moved), after: null },
        { op: 't' },
      ]);
    },
  );

  test.each(['readings_full', 'hyper_full'])(
    '%s has whole old rows, and takes an unchanged large value from them',
    (table) => {
      expect(rowsOf(table)).toStrictEqual([
        { op: 'c', after: first },
        { op: 'c', after: second },
        { op: 'u', before: first, after: updated },
        { op: 'u', before: second, after: { ...second, value: 3.5 } },
        { op: 'u', before: updated, after: moved },
        { op: 'd', before: moved },
        { op: 'd', before: moved, after: null },
        { op: 't' },
      ]);
    },
  );

  test('logical messages have their content in base64, and a transaction only if they were part of one', () => {
    expect(payloads.filter(({ op }) => op === 'm')).toMatchObject([
      { message: { prefix: 'inside', content: 'Y29udGVudCDDqQ==' }, source: { table: '', txId: expect.any(Number) } },
      { message: { prefix: 'outside', content: 'AP8=' }, source: { table: '', txId: null } },
    ]);
  });

  test('the source block names the database, the table and the position', () => {
    expect(payloads[0].source).toStrictEqual({
      version: expect.any(String),
      connector: 'timescaledb-event-streamer',
      name: database.name,
      db: database.name,
      schema: 'public',
      table: 'hyper',
      snapshot: false,
      ts_ms: expect.any(Number),
      txId: expect.any(Number),
      lsn: expect.stringMatching(/^[\dA-F]+\/[\dA-F]+$/),
    });
  });
});
