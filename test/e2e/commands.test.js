import { expect, test } from 'vitest';
import { withUrl } from '../rig/index.js';
import { command } from '../support/index.js';
import { merge } from '../support/merge.js';
import { createHypertable, day, grid } from './support/replay.js';
import { APACHE, stage, testOn } from './support/stage.js';

const sql = `${createHypertable('m')} ${createHypertable('k', { key: false })}`;
const inTable = { statestorage: { type: 'postgres' } };

const OBJECTS = `
  SELECT pubname::text AS name FROM pg_publication UNION SELECT evtname FROM pg_event_trigger
  UNION SELECT nspname FROM pg_namespace UNION SELECT slot_name FROM pg_replication_slots WHERE database = current_database()
  UNION SELECT unnest(setconfig) FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase AND datname = current_database()
  ORDER BY 1`;

const firstRows = [
  `INSERT INTO m ${grid(0, 0, 1)}; UPDATE m SET val = 1`,
  `INSERT INTO k ${grid(0, 0, 1)}; DELETE FROM k`,
];
const asCommitted = ['c public.m 0/1=0', 'u public.m 0/1=1', 'c public.k 0/1=0'];

testOn(APACHE, 'check changes nothing, setup can be repeated, and teardown removes all', async (edition) => {
  const s = await stage(edition, { sql, level: 'bare', config: inTable });
  const before = await s.database.rows(OBJECTS);
  const { code, stdout } = await s.command(['check']);
  expect([code, stdout]).toEqual([
    0,
    expect.stringMatching(/public\.m \(hypertable\): converging\n {2}- .* `hypertail setup --apply`/),
  ]);
  expect(await s.command(['setup'])).toMatchObject({ code: 0 });
  expect(await s.database.rows(OBJECTS)).toEqual(before);

  for (const _ of [1, 2])
    expect(await s.command(['setup', '--apply', '--keyless', 'setting'])).toMatchObject({ code: 0 });
  expect((await s.command(['check'])).stdout).toMatch(
    /public\.m \(hypertable\): complete\npublic\.k \(hypertable\): complete/,
  );
  await s.database.close();
  await s.run(...firstRows);
  await s.start();
  expect(await s.next()).toEqual(asCommitted);
  expect((await s.command(['status'])).stdout).toMatch(
    /slot +\w+, in use\nconfirmed +\w+\/\w+\nlag +[\d.]+ \w?B\nretained WAL +[\d.]+ \w?B/,
  );
  expect(await s.command(['teardown'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is in use. Stop Hypertail'),
  });

  await s.stop();
  expect(await s.command(['teardown'])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`Dropped the slot ${s.slot}`),
  });
  expect(await s.database.rows(OBJECTS)).toEqual(before);
  expect((await s.command(['teardown'])).stdout).toBe('There was nothing to remove.\n');
});

test.for(['printed', 'applied'])(
  'setup that a superuser has %s gives an ordinary role the complete level',
  async (how) => {
    const s = await stage('old', { sql, level: 'converging' });
    expect(await s.command(['setup', '--apply'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('needs a superuser'),
    });
    if (how === 'printed') await (await s.database.connect()).query((await s.command(['setup'])).stdout);
    else {
      const asSuperuser = merge(s.config, { postgresql: { connection: s.database.url } });
      expect(await command(asSuperuser, ['setup', '--apply', '--role', s.role])).toMatchObject({ code: 0 });
    }
    await s.start();
    await s.stop();
    await s.run(...firstRows);
    await s.start();
    expect(await s.next()).toEqual(asCommitted);
  },
);

test('the trigger never fails a statement, and a chunk that it missed is copied', async () => {
  const s = await stage('new', { sql });
  await s.start();
  await s.stop();
  const [{ text }] = await s.database.rows(
    "SELECT obj_description(oid, 'pg_publication') AS text FROM pg_publication WHERE pubname = 'pg_ts_streamer_inserts'",
  );
  const comment = (value) => `COMMENT ON PUBLICATION pg_ts_streamer_inserts IS $c$${value}$c$`;
  await s.run(comment('not JSON'), `INSERT INTO m ${grid(0, 0, 1)}`, 'UPDATE m SET val = 1', comment(text));
  await s.start();
  await s.settle('m');
  expect(await s.next()).toEqual(['c public.m 0/1=1']);
});

test('a table that the role does not own is reported, and the others stream', async () => {
  const s = await stage('new', { sql: `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 1)}`, level: 'converging' });
  await (await s.database.connect()).query(createHypertable('theirs'));
  const remedy = `ALTER TABLE "public"."theirs" OWNER TO "${s.role}";`;
  expect((await s.command(['check'])).stdout).toContain(remedy);
  await s.start();
  expect(s.streamer.stderr).toContain(remedy);
  expect(await s.eventsOf(`INSERT INTO m VALUES (${day(0)}, 2, 0)`)).toEqual(['c public.m 0/2=0']);
});

test('check fails where run would', async () => {
  const s = await stage('new', { sql, level: 'converging' });
  await s.server.query(`ALTER ROLE ${s.role} NOREPLICATION`);
  const { code, stdout } = await s.command(['check'], { postgresql: { publication: { create: false } } });
  expect(code).toBe(16);
  expect(stdout).toMatch(
    /FAILED +publications: .* does not exist.*\nFAILED +slot: .*ALTER ROLE "\w+" WITH REPLICATION/,
  );
  const elsewhere = { postgresql: { connection: withUrl(s.database.url, { pathname: '/absent' }) } };
  expect(await s.command(['check'], elsewhere)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Name an existing database'),
  });
});

test('the debug level tells why a chunk was published, copied or skipped', async () => {
  const s = await stage('new', { sql, level: 'converging', config: { logging: { level: 'debug' } } });
  await s.start();
  await s.run(`INSERT INTO m ${grid(0, 0, 1)}`);
  await s.settle('m');
  await s.run('CREATE SCHEMA other; ALTER TABLE m SET SCHEMA other', 'UPDATE other.m SET val = 1');
  await s.sync();
  expect(s.streamer.stderr).toMatch(/_chunk will be copied, because it had rows before it was published/);
  expect(s.streamer.stderr).toMatch(/Published \S+_chunk of the selected table public\.m, for all changes/);
  expect(s.streamer.stderr).toMatch(/Skipping the changes of \S+_chunk: other\.m is not selected/);
});
