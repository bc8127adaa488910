import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scratchFolder } from '../rig/index.js';
import { command } from '../support/index.js';
import { merge } from '../support/merge.js';
import { hasReleased, releasedProgram } from '../support/released.js';
import { createHypertable, day, grid } from './support/replay.js';
import { inOpenTransaction, publicationsOf } from './support/sessions.js';
import { APACHE, stage } from './support/stage.js';

const sql = `${createHypertable('m')} ${createHypertable('b')} ${createHypertable('k', { key: false })}`;
const CURRENT = { program: undefined };
const ADVICE = 'Run `hypertail setup --apply` again';

const writeDay = (n) =>
  `INSERT INTO m ${grid(n, n, 1)}; UPDATE m SET val = 1 WHERE ts = ${day(n)}; INSERT INTO k ${grid(n, n, 1)}`;
const eventsOfDays = (...days) =>
  days.flatMap((n) => [`c public.m ${n}/1=0`, `u public.m ${n}/1=1`, `c public.k ${n}/1=0`]);

async function installed(edition, options) {
  const s = await stage(edition, { sql, program: await releasedProgram(), ...options });
  return Object.assign(s, { current: (args, extra) => s.command(args, extra, CURRENT) });
}

describe.skipIf(!hasReleased())('an installation of the released version', () => {
  test.for(APACHE)('goes on working, even beside an open backfill, and is told to run setup (%s)', async (edition) => {
    const s = await installed(edition);
    await s.start();
    await s.stop();
    await s.run(writeDay(0));
    const backfill = await inOpenTransaction(s, `INSERT INTO b ${grid(0, 0, 1)}`);
    expect(await s.current(['check'])).toMatchObject({ code: 0, stdout: expect.stringContaining(ADVICE) });
    await s.start({}, CURRENT);
    expect(await s.next()).toEqual(eventsOfDays(0));
    expect(s.streamer.stderr).toContain(ADVICE);
    await backfill.query('COMMIT');
    expect(await s.next()).toEqual(['c public.b 0/1=0']);

    expect(await s.current(['setup', '--apply'])).toMatchObject({ code: 0 });
    await s.streamer.ready();
    expect(await s.eventsOf(writeDay(1))).toEqual(eventsOfDays(1));
    expect((await s.current(['check'])).stdout).not.toContain(ADVICE);
    await s.stop();
    expect(await s.command(['status'])).toMatchObject({ code: 1, stderr: expect.stringContaining('later Hypertail') });
  });

  const ways = APACHE.flatMap((edition) => ['applied', 'printed'].map((how) => [how, edition]));
  test.for(ways)('keeps its unread backlog when setup is %s again (%s)', async ([how, edition]) => {
    const s = await installed(edition);
    await s.start();
    await s.stop();
    await s.run(writeDay(0));
    const older = await inOpenTransaction(s, `UPDATE m SET val = 5`);
    const setup =
      how === 'applied'
        ? s.current(['setup', '--apply']).then(({ code }) => expect(code).toBe(0))
        : (await s.database.connect()).query((await s.current(['setup'])).stdout);
    const pool = "SELECT FROM pg_publication WHERE pubname LIKE '%\\_20'";
    await expect.poll(() => s.database.rows(pool), { timeout: 30_000 }).toHaveLength(2);
    await older.query('COMMIT');
    await setup;
    const backfill = await inOpenTransaction(s, `INSERT INTO b ${grid(0, 0, 1)}`);
    await inOpenTransaction(s, `${writeDay(1)}; COMMIT`);
    await backfill.query('ROLLBACK');

    await s.start({}, CURRENT);
    expect(await s.next()).toEqual([...eventsOfDays(0), 'u public.m 0/1=5', ...eventsOfDays(1)]);
    await s.stop();
    expect(await s.current(['teardown'])).toMatchObject({ code: 0 });
    expect(await publicationsOf(s.database)).toEqual([]);
  });

  test('loses nothing when it streams on after the new setup, without the new publications', async () => {
    const s = await installed('old');
    await s.start();
    await s.run((await s.current(['setup'])).stdout);
    await s.sync();
    await s.stop();
    await s.run(writeDay(0));
    await s.start({}, CURRENT);
    await s.expectReplay('m');
    await s.expectReplay('k');
  });

  test('that was set up with printed SQL goes on for a role that may create nothing', async () => {
    const s = await installed('old', { level: 'converging' });
    const superuser = await s.database.connect();
    await superuser.query((await s.command(['setup'])).stdout);
    await superuser.query(`REVOKE CREATE ON DATABASE ${s.database.name} FROM ${s.role}`);
    await s.start();
    await s.stop();
    await s.run(writeDay(0));
    await s.start({}, CURRENT);
    expect(await s.next()).toEqual(eventsOfDays(0));

    const asSuperuser = merge(s.config, { postgresql: { connection: s.database.url } });
    expect(await command(asSuperuser, ['setup', '--apply'])).toMatchObject({ code: 0 });
    await s.streamer.ready();
    expect(await s.eventsOf(writeDay(1))).toEqual(eventsOfDays(1));
    await s.stop();
    expect(await command(asSuperuser, ['teardown'])).toMatchObject({ code: 0 });
    expect(await publicationsOf(s.database)).toEqual([]);
  });

  test("on the user's publication gives it its comment back, and changes it no further", async () => {
    const config = { postgresql: { publication: { name: 'mine', create: false } } };
    const users = `${sql} CREATE PUBLICATION mine; COMMENT ON PUBLICATION mine IS 'ours'; INSERT INTO m ${grid(0, 0, 1)}`;
    const s = await installed('old', { sql: users, level: 'converging', config });
    await s.start();
    await s.stop();
    await s.run('UPDATE m SET val = 1', `INSERT INTO m ${grid(1, 1, 1)}`);
    const [before] = await publicationsOf(s.database, ['mine']);
    await s.start({}, CURRENT);
    await s.settle('m');
    expect(await s.next()).toEqual(['u public.m 0/1=1', 'c public.m 1/1=0']);
    await s.stop();
    expect(await s.current(['teardown'])).toMatchObject({ code: 0 });
    expect(await publicationsOf(s.database)).toEqual([{ ...before, comment: 'ours' }]);
  });
});

test('a stream on a temporary slot copies new chunks after a setup, and says so', async () => {
  const s = await stage('old', { sql, level: 'bare', config: { postgresql: { replicationslot: { name: '' } } } });
  await s.start();
  expect(await s.command(['setup', '--apply'])).toMatchObject({ code: 0, stderr: expect.stringContaining('Restart') });
  await s.run(`INSERT INTO m ${grid(0, 0, 1)}; UPDATE m SET val = 1`);
  await s.streamer.until(() => s.lines.length > 0);
  expect(await s.next()).toEqual(['c public.m 0/1=1']);
  expect(s.streamer.stderr).toContain('new chunks are copied');
});

const STORES = {
  none: () => ({}),
  file: () => ({ statestorage: { type: 'file', file: { path: join(scratchFolder('state'), 'state.json') } } }),
  postgres: () => ({ statestorage: { type: 'postgres' } }),
};

test.skipIf(!hasReleased()).for(Object.keys(STORES))(
  'state that the released version stored (%s) opens whole: position, queued copies and dropped chunks',
  async (type) => {
    const rows = `${sql} INSERT INTO m ${grid(0, 1, 1)}; INSERT INTO b ${grid(0, 0, 1)}`;
    const s = await installed('old', { sql: rows, level: 'converging', config: STORES[type]() });
    await s.start();
    expect(await s.eventsOf('UPDATE b SET val = 1')).toEqual(['u public.b 0/1=1']);
    await s.stop();
    await s.run(`UPDATE m SET val = 2 WHERE ts = ${day(0)}`, `SELECT drop_chunks('m', ${day(1)})`);
    expect(await s.command(['snapshot', 'public.b'])).toMatchObject({ code: 0 });
    expect(JSON.parse((await s.current(['status', '--json'])).stdout).owed).toMatchObject({ snapshots: 1 });

    await s.start({}, CURRENT);
    await s.settle('b');
    expect((await s.next()).sort()).toEqual(['chunk_dropped public.m 0..1', 'r public.b 0/1=1', 'u public.m 0/1=2']);
  },
);
