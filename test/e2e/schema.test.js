import { expect, test } from 'vitest';
import { hasPostgres } from '../rig/index.js';
import { COLUMNS, compressible, createHypertable, day, grid } from './support/replay.js';
import { APACHE, stage, testOn } from './support/stage.js';

const everyTable = { postgresql: { tables: { includes: ['public.*'] } } };
const insert = (table, n, dev = 1) => `INSERT INTO ${table} (ts, dev, val) VALUES (${day(n)}, ${dev}, 0)`;

for (const behind of [false, true]) {
  testOn(
    APACHE,
    `each row is read in the shape that it was written in, ${behind ? 'from far behind' : 'live'}`,
    async (edition) => {
      const s = await stage(edition, { sql: `${createHypertable('m')} CREATE TYPE mood AS ENUM ('sad')` });
      if (!behind) await s.start();
      const steps = [
        ['ALTER TABLE m ADD a int', ', 1', { val: 0, a: 1 }],
        ['ALTER TABLE m RENAME a TO b', ', 2', { val: 0, b: 2 }],
        ['ALTER TABLE m ALTER b TYPE text', ", 'x'", { val: 0, b: 'x' }],
        ['ALTER TABLE m DROP b, ADD c mood', ", 'sad'", { val: 0, c: 'sad' }],
        ["ALTER TYPE mood ADD VALUE 'glad'", ", 'glad'", { val: 0, c: 'glad' }],
        ['SELECT', ', NULL', { val: 0, c: null }],
        ['TRUNCATE m; ALTER TABLE m ALTER c SET NOT NULL', ", 'sad'", { val: 0, c: 'sad' }],
      ];
      for (const [index, [change, value]] of steps.entries()) {
        await s.run(change, `INSERT INTO m VALUES (${day(index >> 1)}, ${index}, 0${value})`);
        if (!behind) await s.sync();
      }
      if (behind) await s.start();
      await s.sync();
      const rows = s.lines.flatMap(({ value }) => value.after ?? []).map(({ ts, dev, ...rest }) => rest);
      expect(rows).toEqual(steps.map(([, , row]) => row));
    },
  );
}

for (const level of ['complete', 'converging']) {
  testOn(APACHE, `a hypertable is renamed, moved, dropped and made again, at the ${level} level`, async (edition) => {
    const config = {
      timescaledb: { hypertables: { includes: ['public.*', 'other.*'] }, events: { retention: false } },
    };
    const s = await stage(edition, {
      sql: `CREATE SCHEMA other; CREATE SCHEMA hidden; ${createHypertable('m')} ${insert('m', 0, 0)}`,
      level,
      config,
    });
    await s.start();
    expect(await s.eventsOf('ALTER TABLE m RENAME TO n', insert('n', 0, 1))).toEqual(['c public.n 0/1=0']);
    expect(await s.eventsOf('ALTER TABLE n SET SCHEMA other', insert('other.n', 0, 2))).toEqual(['c other.n 0/2=0']);
    expect(await s.eventsOf('ALTER TABLE other.n SET SCHEMA hidden', insert('hidden.n', 0, 3))).toEqual([]);
    await s.run('DROP TABLE hidden.n', createHypertable('m'), insert('m', 0, 4));
    await s.settle('m');
    expect(await s.next()).toEqual(['c public.m 0/4=0']);
  });
}

testOn(APACHE, 'tables made later are captured from their first row, and can become hypertables', async (edition) => {
  const s = await stage(edition, { config: everyTable });
  await s.start();
  await s.run(
    `CREATE TABLE slow (${COLUMNS}, PRIMARY KEY (ts, dev))`,
    `CREATE TABLE plain (${COLUMNS}, PRIMARY KEY (ts, dev))`,
  );
  await s.run(insert('plain', 0), createHypertable('keyless', { key: false }), insert('keyless', 0));
  // By the time the plain table is published, the empty one has been seen several times.
  await s.expectReplay('plain');
  await s.run(
    "SELECT create_hypertable('slow', 'ts')",
    insert('slow', 0),
    'UPDATE slow SET val = 1',
    'UPDATE plain SET val = 1',
  );
  await s.run(`CREATE TABLE moved (${COLUMNS}, PRIMARY KEY (ts, dev)); INSERT INTO moved ${grid(0, 20, 1)};
    SELECT create_hypertable('moved', 'ts', migrate_data => true)`);
  for (const table of ['slow', 'keyless', 'moved', 'plain']) await s.expectReplay(table);
  expect(s.lines.filter(({ value }) => value.op === 'u')).toHaveLength(2);
});

testOn(APACHE, 'a generated column is alike in copies and in the stream', async (edition) => {
  const sql = `CREATE TABLE m (${COLUMNS}, twice int GENERATED ALWAYS AS (dev * 2) STORED, PRIMARY KEY (ts, dev));
    SELECT create_hypertable('m', 'ts'); ${insert('m', 0)}`;
  const s = await stage(edition, { sql, config: { postgresql: { snapshot: { initial: 'initial_only' } } } });
  await s.start();
  await s.settle('m');
  await s.eventsOf('UPDATE m SET val = 0');
  const [copied, streamed] = s.lines.map(({ value }) => value.after);
  expect(streamed).toEqual(copied);
  expect(copied.twice).toBe(edition === 'new' ? 2 : undefined);
});

test('includes that change between runs take effect', async () => {
  const sql = ['a', 'b'].map((name) => `${createHypertable(name)} ${insert(name, 0)};`).join('');
  const only = (name) => ({ timescaledb: { hypertables: { includes: [`public.${name}`] } } });
  const s = await stage('new', { sql, config: only('a') });
  await s.start();
  await s.stop();
  await s.start({ ...only('b'), postgresql: { snapshot: { initial: 'initial_only' } } });
  await s.settle('b');
  expect(await s.next()).toEqual(['r public.b 0/1=0']);
  expect(await s.eventsOf(insert('a', 0, 2), insert('b', 1), 'UPDATE b SET val = 1 WHERE false')).toEqual([
    'c public.b 1/1=0',
  ]);
  expect(await s.database.rows("SELECT FROM pg_publication_rel WHERE prrelid = 'a'::regclass")).toEqual([]);
});

test.skipIf(!hasPostgres('full-old')).for([
  ['complete', 'running'],
  ['complete', 'stopped'],
  ['converging', 'running'],
])('the extension is updated across the layouts at the %s level while it is %s', async ([level, state]) => {
  const s = await stage('full-old', { sql: `${createHypertable('m')} ${compressible('m')}`, level });
  await s.start();
  await s.run(`INSERT INTO m ${grid(0, 2, 2)}`);
  await s.settle('m');
  if (state === 'stopped') await s.stop();
  // Only the earlier release's library can print these batches.
  await s.run(`SELECT compress_chunk(c) FROM show_chunks('m', older_than => ${day(2)}) c`);
  await s.run(`INSERT INTO m ${grid(3, 3, 2)}`);
  await s.database.close();
  await s.run('ALTER EXTENSION timescaledb UPDATE');
  await s.database.close();
  const [{ extversion }] = await s.database.rows("SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'");
  expect(Number(extversion.split('.')[1])).toBeGreaterThanOrEqual(29);
  if (s.role) await s.run(`SET ROLE ${s.role}`);
  await s.run(
    `INSERT INTO m ${grid(4, 5, 2)}`,
    'UPDATE m SET val = 1 WHERE dev = 1',
    `SELECT drop_chunks('m', ${day(1)})`,
  );
  if (state === 'stopped') await s.start();
  await s.streamer.until(() => s.lines.some(({ value }) => value.op === 'chunk_dropped'));
  await s.expectReplay('m');
});

test.skipIf(!hasPostgres('full-old'))(
  "a user's undecodable transaction is not taken for the update before it",
  async () => {
    const sql = `${createHypertable('m')} ${compressible('m')} CREATE TABLE odd (n int) WITH (user_catalog_table)`;
    const s = await stage('full-old', { sql });
    await s.start();
    await s.run(`INSERT INTO m ${grid(0, 0, 2)}`, "SELECT compress_chunk(c) FROM show_chunks('m') c");
    await s.stop();
    await s.database.close();
    await s.run('ALTER EXTENSION timescaledb UPDATE');
    await s.database.close();
    await s.start();
    await s.run(`INSERT INTO m ${grid(1, 1, 1)}`);
    await s.expectReplay('m');
    expect(s.streamer.stderr).toContain("Passing over TimescaleDB's own update");
    await s.stop();
    await s.run(`INSERT INTO m ${grid(2, 2, 1)}; INSERT INTO odd VALUES (1)`, 'DROP TABLE odd');
    await s.launch();
    expect(await s.streamer.exited).toBe(30);
  },
);
