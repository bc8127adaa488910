import { expect, test } from 'vitest';
import { COLUMNS, createHypertable, grid } from './support/replay.js';
import { publicationsOf } from './support/sessions.js';
import { APACHE, stage, testOn } from './support/stage.js';

const SCHEMA = `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 1)};
  CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev)); CREATE TABLE unselected (${COLUMNS});
  CREATE TABLE p (${COLUMNS}, PRIMARY KEY (ts, dev)) PARTITION BY HASH (dev);
  CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 1, REMAINDER 0);`;

const mine = (create) => ({
  postgresql: { publication: { name: 'mine', create }, tables: { includes: ['public.t', 'public.p'] } },
});

const CASES = [
  ['complete', false, 'FOR TABLE t, p, unselected'],
  ['converging', true, "FOR TABLE t, p WITH (publish = 'insert')"],
  ['converging', false, ''],
];

for (const [level, create, definition] of CASES) {
  testOn(APACHE, `the user's publication ${definition} is left as it is, at the ${level} level`, async (edition) => {
    const sql = `${SCHEMA} CREATE PUBLICATION mine ${definition}; COMMENT ON PUBLICATION mine IS 'ours';
      CREATE PUBLICATION mine_inserts FOR TABLE unselected WITH (publish = 'insert')`;
    const s = await stage(edition, { sql, level: level === 'complete' ? 'bare' : level, config: mine(create) });
    const before = await publicationsOf(s.database);
    if (level === 'complete') expect(await s.command(['setup', '--apply'])).toMatchObject({ code: 0 });
    expect((await s.command(['check'])).stdout).toContain('mine is yours and is left as it is');
    await s.start();
    for (const table of ['t', 'p']) {
      expect(await s.eventsOf(`INSERT INTO ${table} ${grid(0, 0, 1)}`, `UPDATE ${table} SET val = 1`)).toEqual([
        `c public.${table} 0/1=0`,
        `u public.${table} 0/1=1`,
      ]);
    }
    await s.run(`INSERT INTO m ${grid(1, 1, 1)}`);
    await s.settle('m');
    expect(await s.next()).toEqual(['c public.m 1/1=0']);
    expect(await s.eventsOf('UPDATE m SET val = 1')).toEqual(['u public.m 0/1=1', 'u public.m 1/1=1']);
    await s.stop();
    expect(await publicationsOf(s.database, ['mine', 'mine_inserts'])).toEqual(before);

    expect((await s.command(['teardown'])).stdout).toContain('Kept the publication mine');
    expect(await publicationsOf(s.database)).toEqual(before);
  });
}

test('a publication that another role owns is enough to stream a table that this role does not own', async () => {
  const s = await stage('new', { level: 'converging', config: mine(false) });
  const superuser = await s.database.connect();
  await superuser.query(`CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev)); CREATE PUBLICATION mine FOR TABLE t`);
  await s.start();
  await superuser.query(`INSERT INTO t ${grid(0, 0, 1)}; DELETE FROM t`);
  expect(await s.next()).toEqual(['c public.t 0/1=0', 'd public.t 0/1']);
});

const CHANGED = `
  SELECT relname::text, relreplident::text FROM pg_class WHERE relkind = 'r' AND relname ~ '^(k|n|shared|_hyper)'
  UNION ALL SELECT unnest(setconfig), '' FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase AND datname = current_database()
  UNION ALL SELECT pubname, '' FROM pg_publication UNION ALL SELECT evtname, '' FROM pg_event_trigger
  UNION ALL SELECT nspname, '' FROM pg_namespace ORDER BY 1`;

test.for(['applied', 'printed'])('teardown gives back what a setup that was %s has changed', async (how) => {
  const sql = `${createHypertable('k', { key: false })} INSERT INTO k ${grid(0, 0, 1)};
    CREATE TABLE n (id int PRIMARY KEY); ALTER TABLE n REPLICA IDENTITY NOTHING`;
  const s = await stage('new', { sql, level: 'bare', config: { postgresql: { tables: { includes: ['public.n'] } } } });
  await s.run(`ALTER DATABASE ${s.database.name} SET timescaledb.enable_event_triggers = off`);
  const before = await s.database.rows(CHANGED);
  const { stdout } = await s.command([
    'setup',
    '--replica-identity',
    'full',
    ...(how === 'applied' ? ['--apply'] : []),
  ]);
  if (how === 'printed') await s.run(stdout);
  await s.start();
  expect(await s.eventsOf('UPDATE k SET val = 1')).toEqual(['u public.k 0/1=1']);
  await s.stop();
  expect(await s.command(['teardown'])).toMatchObject({ code: 0 });
  expect(await s.database.rows(CHANGED)).toEqual(before);
});

test('teardown keeps a replica identity that another publication has come to rely on', async () => {
  const config = { postgresql: { tables: { includes: ['public.t'] } } };
  const sql = `CREATE TABLE t (${COLUMNS}); INSERT INTO t ${grid(0, 0, 1)}`;
  const s = await stage('new', { sql, config, setup: ['--replica-identity', 'full'] });
  await s.run('CREATE PUBLICATION theirs FOR TABLE t');
  expect((await s.command(['teardown'])).stdout).toContain('Kept REPLICA IDENTITY FULL on public.t');
  expect((await s.database.query('UPDATE t SET val = 1')).rowCount).toBe(1);
});
