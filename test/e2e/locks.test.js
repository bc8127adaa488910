import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { postgres, waitFor } from '../rig/index.js';
import { COLUMNS, compressible, createHypertable, day, grid } from './support/replay.js';
import { eventsOn, inOpenTransaction } from './support/sessions.js';
import { APACHE, FULL, stage, testOn } from './support/stage.js';

const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}`);
const firstRow = (table, n = 0) => `INSERT INTO ${table} VALUES (${day(n)}, 1, 0)`;
const withPlainTables = { postgresql: { tables: { includes: ['public.t*'] } } };

testOn(APACHE, 'sixteen open backfills wait for nobody, and each chunk is complete', async (edition) => {
  const [keyed, keyless] = [numbered('m', 16), numbered('k', 16)];
  const unique = (
    name,
  ) => `CREATE TABLE ${name} (${COLUMNS}, UNIQUE (ts, dev)); SELECT create_hypertable('${name}', 'ts',
    chunk_time_interval => interval '1 day', associated_schema_name => 'public');`;
  const s = await stage(edition, {
    sql: [...keyed.map((name) => createHypertable(name)), ...keyless.map(unique)].join(''),
  });
  const sessions = [];
  for (const [index, table] of keyed.entries()) {
    const backfill = `${firstRow(table)}; ${firstRow(keyless[index])}; ${firstRow(table, 1)}; UPDATE ${table} SET val = 1`;
    sessions.push(await inOpenTransaction(s, backfill));
  }
  const prepared = `${s.slot}_prepared`;
  await sessions.pop().query(`PREPARE TRANSACTION '${prepared}'`);
  await s.start();
  for (const session of sessions) await session.query('COMMIT');
  await s.run(`COMMIT PREPARED '${prepared}'`);

  const events = await s.next();
  for (const table of keyed) {
    const expected = ['c 0/1=0', 'c 1/1=0', 'u 0/1=1', 'u 1/1=1'].map((event) =>
      event.replace(' ', ` public.${table} `),
    );
    expect(eventsOn(events, table)).toEqual(expected);
  }
  for (const table of keyless) expect(eventsOn(events, table)).toEqual([`c public.${table} 0/1=0`]);
  expect(s.lines.filter(({ id }) => id?.startsWith('copy-'))).toEqual([]);
});

test('when every publication of the pool is taken, a writer goes on and its chunk is copied', async () => {
  const tables = numbered('m', 21);
  const s = await stage('new', { sql: tables.map((name) => createHypertable(name)).join('') });
  await s.start();
  const sessions = [];
  for (const table of tables)
    sessions.push(await inOpenTransaction(s, `${firstRow(table)}; UPDATE ${table} SET val = 1`));
  await sessions.pop().query('COMMIT');
  await s.streamer.until(() => s.lines.length > 0);
  expect(await s.next()).toEqual(['c public.m20 0/1=1']);
  for (const session of sessions) await session.query('COMMIT');
  expect(await s.next()).toHaveLength(40);
});

testOn(APACHE, 'a start, stored state and a snapshot do not wait for an open backfill', async (edition) => {
  const sql = `${createHypertable('m')} ${createHypertable('b')} ${firstRow('m')}`;
  const s = await stage(edition, { sql, config: { ...withPlainTables, statestorage: { type: 'postgres' } } });
  await s.start();
  const backfill = await inOpenTransaction(s, firstRow('b'));
  await s.stop();
  await s.start();
  await s.run(`CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev)); ${firstRow('t')}`);
  expect(await s.command(['snapshot', 'public.m'])).toMatchObject({ code: 0 });
  await s.settle('m', 't');
  expect((await s.next()).sort()).toEqual(['c public.t 0/1=0', 'r public.m 0/1=0']);
  await backfill.query('COMMIT');
  expect(await s.next()).toEqual(['c public.b 0/1=0']);
});

test.for(['converging', 'complete'])(
  'a newly selected table that is locked holds no other back, and the log names the process (%s)',
  async (level) => {
    const sql = `${createHypertable('m')} ${firstRow('m')}; CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev)); ${firstRow('t')}`;
    const s = await stage('old', { sql, level });
    await s.start();
    await s.stop();
    const holder = await inOpenTransaction(s, 'LOCK TABLE t');
    const streamer = await s.launch(withPlainTables);
    expect(await s.eventsOf('UPDATE m SET val = 1')).toEqual(['u public.m 0/1=1']);
    await streamer.until(() =>
      streamer.stderr.includes(`public.t waits for a lock that process ${holder.processID} holds`),
    );
    expect((await fetch(`${streamer.url}/readyz`)).status).toBe(503);
    expect(await s.database.rows("SELECT FROM pg_locks WHERE NOT granted AND relation = 't'::regclass")).toEqual([]);

    await holder.query('COMMIT');
    await streamer.ready();
    await s.settle('t');
    expect(await s.eventsOf('UPDATE t SET val = 2')).toEqual(['u public.t 0/1=2']);
    expect(eventsOn(await s.next(), 't')).toEqual([]);
  },
);

test('a publication that a user has locked stops neither a start nor the stream', async () => {
  const s = await stage('old', {
    sql: `${createHypertable('m')} ${firstRow('m')}; CREATE TABLE other ()`,
    level: 'converging',
  });
  await s.start();
  await s.stop();
  const holder = await inOpenTransaction(s, 'ALTER PUBLICATION pg_ts_streamer ADD TABLE other');
  await s.run(firstRow('m', 1));
  const streamer = await s.start();
  expect(await s.eventsOf(`UPDATE m SET val = 1 WHERE ts = ${day(0)}`)).toEqual(['u public.m 0/1=1']);
  await streamer.until(() => streamer.stderr.includes(`process ${holder.processID} holds`));
  await holder.query('ROLLBACK');
  await s.expectReplay('m', { repeats: true });
});

test('setup lets other sessions pass while it waits to change a replica identity', async () => {
  const s = await stage('new', { sql: `${createHypertable('k', { key: false })} ${firstRow('k')}` });
  const reader = await inOpenTransaction(s, 'SELECT FROM k');
  const setup = s.command(['setup', '--apply', '--replica-identity', 'full']);
  await s.run("SET lock_timeout = '2s'");
  for (let round = 0; round < 30; round++) await s.run('SELECT pg_sleep(0.1) FROM k');
  await reader.query('COMMIT');
  expect(await setup).toMatchObject({ code: 0, stderr: expect.stringContaining(`process ${reader.processID} holds`) });
  expect(await s.database.rows("SELECT relreplident FROM pg_class WHERE oid = 'k'::regclass")).toEqual([
    { relreplident: 'f' },
  ]);
});

testOn(FULL.slice(1), 'a long reader of newly compressed chunks holds nobody back', async (edition) => {
  const sql = `${createHypertable('m')} ${compressible('m')} ${createHypertable('b')} INSERT INTO m ${grid(0, 7, 2)}`;
  const server = await postgres(edition);
  const s = await stage(edition, { sql, server });
  await s.start();
  await s.stop();
  await s.run("SELECT compress_chunk(c) FROM show_chunks('m') c");
  const reader = await inOpenTransaction(s, 'SELECT count(*) FROM m');
  const streamer = await s.start();
  expect(await s.eventsOf(firstRow('b'))).toEqual(['c public.b 0/1=0']);
  await streamer.until(() => streamer.stderr.includes(`process ${reader.processID} holds`));
  const waiting =
    'SELECT FROM pg_locks WHERE NOT granted AND database = (SELECT oid FROM pg_database WHERE datname = current_database())';
  for (let round = 0; round < 50; round++)
    expect(await s.database.rows(`${waiting} AND pg_sleep(0.02) IS NOT NULL`)).toEqual([]);

  await reader.query('COMMIT');
  const full = "SELECT FROM pg_class WHERE relname LIKE '%compressed' AND relreplident = 'f'";
  await streamer.until(async () => (await s.database.rows(full)).length === 8);
  await s.stop();
  expect((await s.command(['teardown'])).stdout).toContain('Restored the replica identity of 8 compressed relations');
  expect(await s.database.rows(full)).toEqual([]);
});

testOn(
  ['old', 'full-old'],
  'teardown waits for a backfill, and leaves nothing that refers to its publications',
  async (edition) => {
    const s = await stage(edition, { sql: createHypertable('m') });
    const backfill = await s.database.connect();
    await backfill.query(`BEGIN; INSERT INTO m ${grid(0, 0, 1)}`);
    const teardown = s.command(['teardown']);
    const slot = `SELECT FROM pg_replication_slots WHERE slot_name = '${s.slot}'`;
    await waitFor(async () => (await s.database.rows(slot)).length === 0);
    // The slot goes first. Without a wait, the publications would follow at once.
    expect(await Promise.race([teardown, sleep(1000, 'waiting')])).toBe('waiting');
    await backfill.query('COMMIT');
    expect(await teardown).toMatchObject({ code: 0 });
    expect(await s.database.rows('SELECT FROM pg_publication_rel')).toEqual([]);
  },
);
