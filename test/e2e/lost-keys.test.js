import { expect } from 'vitest';
import { COLUMNS, createHypertable, day, grid } from './support/replay.js';
import { eventsOn, inOpenTransaction } from './support/sessions.js';
import { APACHE, FULL, stage, testOn } from './support/stage.js';

const keyed = (name, more = '') => `CREATE TABLE ${name} (${COLUMNS}, PRIMARY KEY (ts, dev)) ${more};`;
const byIndex = (name) =>
  `CREATE UNIQUE INDEX ${name}_ix ON ${name} (ts, dev); ALTER TABLE ${name} REPLICA IDENTITY USING INDEX ${name}_ix;`;
const partitioned = (name) => `${keyed(name, 'PARTITION BY LIST (dev)')}
  CREATE TABLE ${name}_1 PARTITION OF ${name} FOR VALUES IN (1) PARTITION BY RANGE (ts);
  CREATE TABLE ${name}_1a PARTITION OF ${name}_1 DEFAULT;`;
const dropChunkIndex = (
  name,
) => `DO $$ BEGIN EXECUTE 'DROP INDEX ' || (SELECT min(indexrelid::regclass::text) FROM pg_index
  WHERE indisunique AND indrelid IN (SELECT show_chunks('${name}'))); END $$`;

/** For each way: the table, and the statement that takes its key away. */
const WAYS = {
  constraint: (t) => [keyed(t), `ALTER TABLE ${t} DROP CONSTRAINT ${t}_pkey`],
  nothing: (t) => [keyed(t), `ALTER TABLE ${t} REPLICA IDENTITY NOTHING`],
  deferrable: (t) => [keyed(t), `ALTER TABLE ${t} DROP CONSTRAINT ${t}_pkey, ADD PRIMARY KEY (ts, dev) DEFERRABLE`],
  index: (t) => [`CREATE TABLE ${t} (${COLUMNS}); ${byIndex(t)}`, `DROP INDEX ${t}_ix`],
  from_full: (t) => [
    `CREATE TABLE ${t} (${COLUMNS}); ALTER TABLE ${t} REPLICA IDENTITY FULL;`,
    `ALTER TABLE ${t} REPLICA IDENTITY DEFAULT`,
  ],
  column: (t) => [`CREATE TABLE ${t} (${COLUMNS}, id serial PRIMARY KEY);`, `ALTER TABLE ${t} DROP id`],
  domain: (t) => [
    `CREATE DOMAIN ${t}_id AS float8 DEFAULT random(); CREATE TABLE ${t} (${COLUMNS}, id ${t}_id PRIMARY KEY);`,
    `DROP DOMAIN ${t}_id CASCADE`,
  ],
  inherited: (t) => [
    `CREATE TABLE other.${t} (${COLUMNS}, id serial); CREATE TABLE ${t} (PRIMARY KEY (id)) INHERITS (other.${t});`,
    `ALTER TABLE other.${t} DROP id`,
  ],
  partitioned: (t) => [partitioned(t), `ALTER TABLE ${t} DROP CONSTRAINT ${t}_pkey`],
  partition: (t) => [partitioned(t), `ALTER TABLE ${t}_1a REPLICA IDENTITY NOTHING`],
  attached: (t) => [
    partitioned(t),
    `${keyed(`${t}_2`)} ALTER TABLE ${t}_2 REPLICA IDENTITY NOTHING; ALTER TABLE ${t} ATTACH PARTITION ${t}_2 FOR VALUES IN (2)`,
  ],
  hyper_constraint: (t) => [createHypertable(t), `ALTER TABLE ${t} DROP CONSTRAINT ${t}_pkey`],
  hyper_nothing: (t) => [createHypertable(t), `ALTER TABLE ${t} REPLICA IDENTITY NOTHING`],
  hyper_index: (t) => [`${createHypertable(t, { key: false })} ${byIndex(t)}`, `DROP INDEX ${t}_ix`],
  chunk_index: (t) => [`${createHypertable(t, { key: false })} ${byIndex(t)}`, dropChunkIndex(t)],
};

const ways = Object.entries(WAYS).map(([name, way]) => [`t_${name}`, ...way(`t_${name}`)]);

const STRAY_DEPENDENCIES = `SELECT FROM pg_depend WHERE classid = 'pg_publication_rel'::regclass
  AND objid NOT IN (SELECT oid FROM pg_publication_rel)`;

testOn([...APACHE, ...FULL], 'with setup, no way of losing a key makes a statement fail or wait', async (edition) => {
  const sql = `CREATE SCHEMA other; ${createHypertable('backfill')} ${ways.map(([, create]) => create).join('\n')}`;
  const s = await stage(edition, { sql, config: { postgresql: { tables: { includes: ['public.t_*'] } } } });
  for (const [table] of ways) await s.run(`INSERT INTO ${table} ${grid(0, 1, 1)}`);
  await s.start();
  await s.settle(...ways.map(([table]) => table));
  await s.next();
  await s.stop();

  // This locks the publication that the chunks above are in, and all the transactions below stay open together.
  const sessions = [await inOpenTransaction(s, `INSERT INTO backfill ${grid(0, 0, 1)}`)];
  for (const [table, , lose] of ways) {
    const writes = `UPDATE ${table} SET val = 1; DELETE FROM ${table} WHERE ts = ${day(1)}`;
    sessions.push(await inOpenTransaction(s, `${lose}; INSERT INTO ${table} VALUES (${day(0.5)}, 1, 7); ${writes}`));
  }
  for (const session of sessions) await session.query('COMMIT');
  for (const [table] of ways) await s.run(`UPDATE ${table} SET val = 2`);
  expect(await s.database.rows(STRAY_DEPENDENCIES)).toEqual([]);

  await s.start();
  await s.settle(...ways.map(([table]) => table));
  const events = await s.next();
  for (const [table] of ways) {
    expect(eventsOn(events, table).filter((event) => event.startsWith('c '))).toEqual([`c public.${table} 0.5/1=7`]);
  }
});

testOn(APACHE, 'an identity index that is dropped concurrently leaves its table writable', async (edition) => {
  const sql = `CREATE TABLE t (${COLUMNS}); ${byIndex('t')} INSERT INTO t ${grid(0, 0, 1)}`;
  const s = await stage(edition, { sql, config: { postgresql: { tables: { includes: ['public.t'] } } } });
  await s.run('DROP INDEX CONCURRENTLY t_ix');
  expect((await s.database.query('UPDATE t SET val = 1')).rowCount).toBe(1);
});

testOn(['new'], 'a virtual column, which spoils identity FULL, leaves its table writable', async (edition) => {
  const sql = `CREATE TABLE t (${COLUMNS}); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t ${grid(0, 0, 1)}`;
  const s = await stage(edition, { sql, config: { postgresql: { tables: { includes: ['public.t'] } } } });
  await s.run('ALTER TABLE t ADD twice int GENERATED ALWAYS AS (val * 2) VIRTUAL');
  expect((await s.database.query('UPDATE t SET val = 1')).rowCount).toBe(1);
});

testOn(APACHE, 'a key that is replaced in one statement, or given back, has its updates streamed', async (edition) => {
  const s = await stage(edition, { sql: `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 1)}` });
  await s.start();
  const replace = 'ALTER TABLE m DROP CONSTRAINT m_pkey; ALTER TABLE m ADD PRIMARY KEY (dev, ts)';
  expect(await s.eventsOf(`${replace}; UPDATE m SET val = 1`)).toEqual(['u public.m 0/1=1']);
  const atOnce = 'ALTER TABLE m DROP CONSTRAINT m_pkey, ADD CONSTRAINT m_key PRIMARY KEY (ts, dev)';
  expect(await s.eventsOf(`${atOnce}; UPDATE m SET val = 2`)).toEqual(['u public.m 0/1=2']);
});

testOn(
  APACHE,
  'with setup, a writer whose snapshot is older than the loss of a key can update its new chunk',
  async (edition) => {
    const sql = `${createHypertable('keyed')} ${createHypertable('whole')} ALTER TABLE whole REPLICA IDENTITY FULL`;
    const s = await stage(edition, { sql });
    const writer = await s.database.connect();
    for (const table of ['keyed', 'whole']) {
      await writer.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
      await s.run(`ALTER TABLE ${table} REPLICA IDENTITY NOTHING`);
      await writer.query(`INSERT INTO ${table} ${grid(0, 0, 1)}`);
      expect((await writer.query(`UPDATE ${table} SET val = 1`)).rowCount).toBe(1);
      await writer.query('COMMIT');
    }
  },
);
