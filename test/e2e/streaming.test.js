import { expect, test } from 'vitest';
import { COLUMNS, createHypertable, day, grid } from './support/replay.js';
import { APACHE, stage, testOn } from './support/stage.js';

const plainTables = { postgresql: { tables: { includes: ['public.*'] } } };

testOn(
  APACHE,
  'a transaction that opens three chunks, updates and deletes gives those five events',
  async (edition) => {
    const s = await stage(edition, { sql: createHypertable('m') });
    await s.start();
    const events = await s.eventsOf(`INSERT INTO m ${grid(0, 2, 1)};
    UPDATE m SET val = 7 WHERE ts = ${day(1)}; DELETE FROM m WHERE ts = ${day(2)}`);
    expect(events).toEqual([
      'c public.m 0/1=0',
      'c public.m 1/1=0',
      'c public.m 2/1=0',
      'u public.m 1/1=7',
      'd public.m 2/1',
    ]);
    expect(await s.eventsOf('TRUNCATE m', `INSERT INTO m ${grid(0, 0, 1)}`)).toEqual([
      't public.m',
      'c public.m 0/1=0',
    ]);
    await s.stop();
    expect(s.streamer.stderr).not.toMatch(/WARN|ERROR/);
  },
);

testOn(APACHE, 'chunks that are made and dropped while it is down arrive as committed', async (edition) => {
  const s = await stage(edition, { sql: createHypertable('m') });
  await s.run(`INSERT INTO m ${grid(0, 1, 1)}`, 'UPDATE m SET val = 1', `SELECT drop_chunks('m', ${day(1)})`);
  await s.run(createHypertable('later'), `INSERT INTO later ${grid(0, 0, 1)}`, 'DELETE FROM later', 'DROP TABLE later');
  await s.start();
  expect(await s.next()).toEqual([
    ...['c public.m 0/1=0', 'c public.m 1/1=0', 'u public.m 0/1=1', 'u public.m 1/1=1', 'chunk_dropped public.m 0..1'],
    ...['c public.later 0/1=0', 'd public.later 0/1', 'chunk_dropped public.later ?'],
  ]);
});

testOn(APACHE, 'a table without a key streams its inserts, and stays writable', async (edition) => {
  const s = await stage(edition, { sql: createHypertable('m', { key: false }) });
  await s.start();
  const changes = [`INSERT INTO m ${grid(0, 1, 1)}`, 'UPDATE m SET val = 1', `DELETE FROM m WHERE ts = ${day(0)}`];
  expect(await s.eventsOf(...changes)).toEqual(['c public.m 0/1=0', 'c public.m 1/1=0']);
  expect(await s.gaps()).toMatchObject([{ kind: 'no_replica_identity', table: 'public.m' }]);

  expect(await s.eventsOf('ALTER TABLE m ADD PRIMARY KEY (ts, dev)', 'UPDATE m SET val = 2')).toEqual([
    'u public.m 1/1=2',
  ]);
  expect(await s.eventsOf('ALTER TABLE m DROP CONSTRAINT m_pkey', 'UPDATE m SET val = 3', 'TRUNCATE m')).toEqual([
    't public.m',
  ]);
});

testOn(APACHE, 'dimensions, chunk schemas and spelling make no difference, and excludes win', async (edition) => {
  const odd = '"Odd ""Schema"""."it\'s; a:Table"';
  const sql = `CREATE SCHEMA "Odd ""Schema"""; CREATE TABLE ${odd} (${COLUMNS}, PRIMARY KEY (ts, dev));
    SELECT create_hypertable($$${odd}$$, 'ts', 'dev', 3, associated_schema_name => 'Else where', associated_table_prefix => 'P');
    CREATE TABLE by_int (${COLUMNS}); SELECT create_hypertable('by_int', 'dev', chunk_time_interval => 1);
    ${createHypertable('secret')} ${createHypertable('secret_too', { key: false })}`;
  const hypertables = { includes: ['"Odd ""Schema""".*', 'public.*'], excludes: ['public.secre?*'] };
  const s = await stage(edition, { sql, config: { timescaledb: { hypertables } } });
  await s.start();
  const events = await s.eventsOf(
    ...[odd, 'secret', 'secret_too', 'by_int'].map((table) => `INSERT INTO ${table} ${grid(0, 0, 2)}`),
  );
  const rows = (table) => [`c ${table} 0/1=0`, `c ${table} 0/2=0`];
  expect(events).toEqual([...rows('Odd "Schema".it\'s; a:Table'), ...rows('public.by_int')]);
});

testOn(APACHE, 'plain and partitioned tables arrive, the latter under their root', async (edition) => {
  const sql = `CREATE TABLE p (${COLUMNS}, PRIMARY KEY (ts, dev)) PARTITION BY HASH (dev);
    CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev))`;
  const s = await stage(edition, {
    sql,
    level: 'converging',
    config: { ...plainTables, timescaledb: { hypertables: { includes: [] } } },
  });
  await s.start();
  for (const table of ['t', 'p']) {
    const statements = [
      `INSERT INTO ${table} ${grid(0, 0, 1)}`,
      `UPDATE ${table} SET val = 1`,
      `DELETE FROM ${table}`,
      `TRUNCATE ${table}`,
    ];
    const name = `public.${table}`;
    expect(await s.eventsOf(...statements)).toEqual([
      `c ${name} 0/1=0`,
      `u ${name} 0/1=1`,
      `d ${name} 0/1`,
      `t ${name}`,
    ]);
  }
});

test('plain PostgreSQL needs no extension', async () => {
  const sql = `CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev))`;
  const s = await stage('new', { sql, config: plainTables, database: { timescale: false } });
  await s.start();
  expect(await s.eventsOf(`INSERT INTO t ${grid(0, 0, 1)}`)).toEqual(['c public.t 0/1=0']);
});

test('with identity FULL, an update and a delete have the old row, and a large value that stays is filled in', async () => {
  const large = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 500) n)";
  const sql = `${createHypertable('m', { key: false })} CREATE TABLE t (${COLUMNS});
    ALTER TABLE m ADD note text; ALTER TABLE t ADD note text`;
  const s = await stage('new', { sql, config: plainTables, setup: ['--replica-identity', 'full'] });
  await s.start();
  const writer = await s.database.connect();
  for (const table of ['m', 't']) {
    await writer.query(
      `INSERT INTO ${table} VALUES (${day(0)}, 1, 0, ${large}); UPDATE ${table} SET val = 1; DELETE FROM ${table}`,
    );
  }
  await s.sync();
  const row = (values) => values && [values.val, values.note.length];
  const expected = [
    ['c', null, [0, 16_000]],
    ['u', [0, 16_000], [1, 16_000]],
    ['d', [1, 16_000], null],
  ];
  expect(s.lines.map(({ value }) => [value.op, row(value.before), row(value.after)])).toEqual([
    ...expected,
    ...expected,
  ]);
});

test('logical messages arrive, in a transaction or not, and the events keys switch operations off', async () => {
  const s = await stage('new', {
    sql: createHypertable('m'),
    config: { timescaledb: { events: { update: false, truncate: false } } },
  });
  await s.start();
  const events = await s.eventsOf(
    `INSERT INTO m ${grid(0, 0, 1)}; SELECT pg_logical_emit_message(true, 'in', 'x'); UPDATE m SET val = 1; DELETE FROM m`,
    "BEGIN; SELECT pg_logical_emit_message(false, 'out', 'y'); SELECT pg_logical_emit_message(true, 'undone', ''); ROLLBACK",
    'TRUNCATE m',
  );
  expect(events).toEqual(['c public.m 0/1=0', 'm in', 'd public.m 0/1', 'm out']);
});

test.for(['LATIN1', 'UTF8'])('events do not depend on the encoding %s or on display settings', async (encoding) => {
  const sql = `${createHypertable('m')} ALTER TABLE m ADD note text, ADD f float8, ADD b bytea, ADD i interval`;
  const s = await stage('new', { sql, database: { encoding } });
  const settings = {
    TimeZone: 'Asia/Kathmandu',
    DateStyle: 'German',
    IntervalStyle: 'sql_standard',
    extra_float_digits: -10,
    bytea_output: 'escape',
  };
  for (const [name, value] of Object.entries(settings))
    await s.run(`ALTER DATABASE ${s.database.name} SET ${name} = '${value}'`);
  await s.start();
  await s.run(
    "SET client_encoding = 'UTF8'",
    `INSERT INTO m VALUES (${day(0)}, 1, 0, 'Grüße', 0.123456789012345, '\\x00ff', '-1 day 2 s')`,
  );
  await s.sync();
  expect(s.lines[0].value.after).toEqual({
    ...{ ts: '2024-01-01T00:00:00.000000Z', dev: 1, val: 0 },
    ...{ note: 'Grüße', f: 0.123456789012345, b: 'AP8=', i: -86_398_000_000 },
  });
});

testOn(APACHE, 'a role that only owns its tables gets each row of a new chunk once', async (edition) => {
  const sql = `${createHypertable('m')} ${createHypertable('k', { key: false })} INSERT INTO m ${grid(0, 0, 1)}; TRUNCATE m;
    CREATE TABLE sp (${COLUMNS}, PRIMARY KEY (ts, dev)); SELECT create_hypertable('sp', 'ts', 'dev', 2, chunk_time_interval => interval '1 day')`;
  const s = await stage(edition, { sql, level: 'converging' });
  await s.start();
  expect((await s.gaps()).filter(({ table }) => table === 'public.m')).toMatchObject([{ kind: 'converging' }]);
  // This transaction is open across the publication of its chunk, so its rows are in no stream.
  const slow = await s.database.connect();
  await s.run(`INSERT INTO m VALUES (${day(0)}, 98, 0)`);
  await slow.query(`BEGIN; INSERT INTO m VALUES (${day(0)}, 99, 0)`);
  for (let round = 0; round < 150; round++) {
    const row = `(${day(Math.floor(round / 30))} + interval '${round} s', ${round % 5}, 0)`;
    await s.run(
      `INSERT INTO m VALUES ${row}; INSERT INTO k VALUES ${row}; INSERT INTO sp VALUES ${row}; SELECT pg_sleep(0.02)`,
    );
    for (const table of ['m', 'sp'])
      await s.run(`UPDATE ${table} SET val = val + 1 WHERE dev = 1; DELETE FROM ${table} WHERE val = 9`);
  }
  await slow.query('COMMIT');
  for (const table of ['m', 'k', 'sp']) await s.expectReplay(table);
  expect(await s.eventsOf(`UPDATE m SET val = 5 WHERE dev = 99`)).toEqual(['u public.m 0/99=5']);
});
