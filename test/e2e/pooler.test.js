import { describe, expect, onTestFinished, test } from 'vitest';
import { connectionAttempts } from '../../src/config/connection.ts';
import { openConnection } from '../../src/postgres/connect.ts';
import { Replication } from '../../src/postgres/replication.ts';
import { SideChannel } from '../../src/postgres/side-channel.ts';
import { connectTo } from '../rig/database.js';
import { withUrl } from '../rig/index.js';
import { testDatabase } from '../support/index.js';
import { sharedPool } from './support/pool.js';
import { compressible, createHypertable, grid } from './support/replay.js';
import { stage, testOn } from './support/stage.js';

const sql = `${createHypertable('m')} INSERT INTO m ${grid(0, 2, 2)}`;
const config = { postgresql: { snapshot: { initial: 'initial_only' } }, statestorage: { type: 'postgres' } };

const attemptsFor = (connection, timeout = 30) => connectionAttempts({ connection, password: '', timeout }, {});

/** A stage whose commands go through a pool. Each of them asserts that the pool's sessions are as they were. */
async function pooledStage(release, mode, ignored) {
  const s = await stage('new', { sql, level: 'bare', config });
  const spare = mode === 'statement' ? 0 : 1;
  const pool = await sharedPool(release, s.database.url, mode, { spare, ignore_startup_parameters: ignored });
  const through = { postgresql: { connection: pool.url }, stats: { port: 0 } };
  const before = await pool.sessions();
  const expectNoLeak = async (after) => expect((await pool.sessions()).states, after).toEqual(before.states);
  async function command(...args) {
    const { code, stdout, stderr } = await s.command(args, through);
    await expectNoLeak(args.join(' '));
    return [code, stdout + stderr];
  }
  return { s, pool, before, command, expectNoLeak };
}

const says = (code, pattern) => [code, expect.stringMatching(pattern)];

describe.for(['', 'replication'])('with ignore_startup_parameters = "%s"', (ignored) => {
  test.for(['session', 'transaction'])('every command works through PgBouncer 1.24 in %s mode', async (mode) => {
    const { s, pool, before, command, expectNoLeak } = await pooledStage('new', mode, ignored);
    expect(await command('check')).toEqual(says(0, /ok +slot/));
    expect(await command('setup', '--apply')).toEqual(says(0, /public\.m \(hypertable\): complete/));
    // A pooler that had replaced the sessions would have hidden a leak.
    expect((await pool.sessions()).pids).toEqual(before.pids);

    await s.start({ postgresql: { connection: pool.url } });
    await s.expectReplay('m');
    expect(await s.eventsOf(`INSERT INTO m ${grid(5, 5, 1)}`)).toEqual(['c public.m 5/1=0']);
    if (mode === 'transaction') expect(await pool.statesInPassing()).toEqual(before.states);
    await s.stop();
    await expectNoLeak('run');

    expect(await command('snapshot', 'public.m')).toEqual(says(0, /Asked for a snapshot/));
    expect(await command('status')).toEqual(says(0, /1 snapshots/));
    expect(await command('teardown')).toEqual(says(0, /Dropped the slot/));
  });

  test.for(['session', 'transaction'])('PgBouncer 1.18 in %s mode serves all but the stream', async (mode) => {
    const { s, command } = await pooledStage('old', mode, ignored);
    const refusal = says(16, /pooler at .* does not pass replication connections on\. Point .* PgBouncer 1\.23/);
    expect(await command('check')).toEqual(refusal);
    expect(await command('setup', '--apply')).toEqual(says(0, /Setup is done/));
    expect(await command('run')).toEqual(refusal);

    await s.start();
    await s.expectReplay('m');
    await s.stop();
    expect(await command('snapshot', 'public.m')).toEqual(says(0, /Asked for a snapshot/));
    expect(await command('status')).toEqual(says(0, /1 snapshots/));
    expect(await command('teardown')).toEqual(says(0, /Dropped the slot/));
  });

  test.for(['old', 'new'])('every command refuses the %s PgBouncer in statement mode', async (release) => {
    const { command } = await pooledStage(release, 'statement', ignored);
    for (const args of [['check'], ['setup', '--apply'], ['run'], ['status'], ['snapshot', 'public.m'], ['teardown']]) {
      expect(await command(...args)).toEqual(says(1, /pooler at .* is in statement mode.* pool_mode = transaction/));
    }
  });
});

test.for(['old', 'new'])('statements have the same settings through the %s PgBouncer as directly', async (release) => {
  const database = await testDatabase('new', { encoding: 'SQL_ASCII' });
  const hostile = ["TimeZone = 'Asia/Tokyo'", "DateStyle = 'German'", 'statement_timeout = 60000'];
  hostile.push('default_transaction_read_only = on', 'default_transaction_isolation = serializable');
  await database.query(hostile.map((setting) => `ALTER DATABASE ${database.name} SET ${setting}`).join(';'));
  const pool = await sharedPool(release, database.url, 'transaction');
  const before = await pool.sessions();

  async function settingsSeen(url) {
    const connection = await openConnection(attemptsFor(url), { search_path: 'Odd, "name"' });
    onTestFinished(connection.close);
    const read = async () =>
      (await connection.query('SELECT name, setting FROM pg_settings WHERE name !~ $1 ORDER BY name', ['^plpgsql']))
        .rows;
    const alone = await read();
    await connection.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
    const inTransaction = await read();
    await expect(connection.query('SELECT 1 / 0')).rejects.toThrow(/division/);
    await connection.query('ROLLBACK');
    await expect(connection.query('SELECT 1 / 0')).rejects.toThrow(/division/);
    return { isPooled: connection.isPooled, alone, inTransaction, afterErrors: await read() };
  }
  const direct = await settingsSeen(database.url);
  expect(direct.isPooled).toBe(false);
  expect(direct.alone).toContainEqual({ name: 'client_encoding', setting: 'SQL_ASCII' });
  expect(direct.alone).toContainEqual({ name: 'search_path', setting: '"Odd, ""name"""' });
  expect(await settingsSeen(pool.url)).toEqual({ ...direct, isPooled: true });
  expect(await pool.sessions()).toEqual(before);
});

test('a replication connection does not load TimescaleDB, directly or through PgBouncer', async () => {
  const database = await testDatabase('new');
  const pool = await sharedPool('new', database.url, 'transaction');
  const loaded = "SELECT FROM pg_settings WHERE name = 'timescaledb.enable_optimizations'";
  expect(await database.rows(loaded)).toHaveLength(1);
  for (const url of [database.url, pool.url]) {
    const replication = await Replication.connect(attemptsFor(`${url}?sslmode=disable`)[0], 30_000);
    onTestFinished(() => replication.close());
    expect((await replication.client.query(loaded)).rows, url).toEqual([]);
  }
});

testOn(['full-old'], 'an update of TimescaleDB is passed over through PgBouncer', async (edition) => {
  const s = await stage(edition, { sql: `${createHypertable('m')} ${compressible('m')}` });
  await s.start();
  await s.stop();
  await s.run(`INSERT INTO m ${grid(0, 0, 2)}`, "SELECT compress_chunk(c) FROM show_chunks('m') c");
  await s.database.close();
  await s.run('ALTER EXTENSION timescaledb UPDATE');
  await s.database.close();
  await s.run(`INSERT INTO m ${grid(1, 1, 1)}`);

  const pool = await sharedPool('new', s.database.url, 'transaction', { spare: 2 });
  const { states } = await pool.sessions();
  await s.start({ postgresql: { connection: pool.url } });
  await s.expectReplay('m');
  expect(s.streamer.stderr).toContain("Passing over TimescaleDB's own update");
  expect(await pool.statesInPassing()).toEqual(states);
});

test('a full pool is named as a possible cause of silence', async () => {
  const database = await testDatabase('new');
  const pool = await sharedPool('new', database.url, 'transaction', { size: 1 });
  const channel = await SideChannel.open(attemptsFor(pool.url), 200);
  onTestFinished(() => channel.close());
  const application = await connectTo(pool.url);
  await application.query('BEGIN');
  const failure = { retryable: true, remedy: expect.stringContaining('raise pool_size') };
  await expect(channel.query('SELECT')).rejects.toMatchObject(failure);
  await expect(openConnection(attemptsFor(`${pool.url}?sslmode=disable`, 1))).rejects.toMatchObject(failure);
  await application.end();
});

test.for(['old', 'new'])('what the %s PgBouncer refuses at login is final, and has a remedy', async (release) => {
  const { url } = await sharedPool(release, (await testDatabase('new')).url, 'transaction');
  for (const [parts, remedy] of [
    [{ search: '?options=-c%20work_mem%3D1MB' }, /pooler refuses that parameter/],
    [{ pathname: '/absent' }, /Name a database from the connection pooler/],
    [{ username: 'absent' }, /pooler's list of users/],
  ]) {
    const failure = { retryable: false, remedy: expect.stringMatching(remedy) };
    await expect(openConnection(attemptsFor(withUrl(url, parts)))).rejects.toMatchObject(failure);
  }
});
