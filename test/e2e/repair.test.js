import { expect, test } from 'vitest';
import { waitFor } from '../rig/index.js';
import { COLUMNS, createHypertable, day, grid } from './support/replay.js';
import { stage } from './support/stage.js';
import { keepWriting } from './support/writers.js';

const config = { postgresql: { tables: { includes: ['public.*'] }, snapshot: { initial: 'initial_only' } } };

const keyless = (name) => `${createHypertable(name, { key: false })} ALTER TABLE ${name} REPLICA IDENTITY FULL;`;

async function loseSlot(s) {
  await s.stop();
  const drop = 'SELECT pg_drop_replication_slot($1)';
  await waitFor(() => s.database.query(drop, [s.slot]).catch(() => false));
}

const onLoss = (onloss) => ({ postgresql: { replicationslot: { onloss } } });

test('a gap lasts until each part of it is repaired or dismissed', async () => {
  const s = await stage('new', {
    sql: `${createHypertable('m')} INSERT INTO m ${grid(0, 2, 2)}`,
    config,
    level: 'converging',
  });
  await s.start();
  await s.settle('m');
  await loseSlot(s);
  await s.run('DELETE FROM m WHERE dev = 1');
  await s.start(onLoss('continue'));
  await s.stop();

  const { gaps } = JSON.parse((await s.command(['status', '--json'])).stdout);
  expect(gaps).toMatchObject([{ kind: 'slot_lost', table: 'public.m', range: null }]);
  expect((await s.command(['check'])).stdout).toContain('GAP: the slot was lost');
  await s.start();
  expect(s.streamer.stderr).toContain('Run: hypertail repair public.m');
  expect(await (await fetch(`${s.streamer.url}/metrics`)).text()).toContain(
    'hypertail_capture_gaps{kind="slot_lost",table="public.m"} 1',
  );

  await s.next();
  await s.command(['repair', 'public.m', '--from', '2024-01-02', '--to', '2024-01-03']);
  expect(await s.audited()).toEqual(['slot_lost public.m ..1', 'slot_lost public.m 2..']);
  expect(await s.next()).toEqual(['resync public.m 1..2', 'r public.m 1/2=0']);
  expect((await s.command(['repair', 'public.m', '--to', '2024-01-02', '--dismiss'])).stdout).toContain(
    'Dismissed 1 gap',
  );
  await s.command(['repair']);
  expect(await s.audited()).toEqual([]);
  expect(await s.next()).toEqual(['resync public.m 2..', 'r public.m 2/2=0']);
  expect((await s.command(['repair'])).stdout).toContain('There is no gap');
  expect((await s.command(['repair', 'public.x'])).stderr).toContain('public.x has no gap, and does not exist');
});

test('a lost slot is repaired under writes, with deletes, keyless tables and a kill', async () => {
  const sql = `${createHypertable('m')} ${keyless('k')} CREATE TABLE p (${COLUMNS}, PRIMARY KEY (ts, dev));
    ${['m', 'k', 'p'].map((table) => `INSERT INTO ${table} ${grid(0, 19, 50)}`).join('; ')}`;
  const s = await stage('old', { sql, config });
  await s.start();
  await s.settle('m', 'k', 'p');
  await loseSlot(s);
  await s.run(...['m', 'k', 'p'].map((table) => `DELETE FROM ${table} WHERE dev < 10`));
  await s.run(`SELECT drop_chunks('m', ${day(2)})`);
  const writers = await keepWriting(s, { seed: 1, keyed: ['m', 'k', 'p'], days: 20, devices: 50 });
  const first = await s.launch(onLoss('snapshot'));
  await first.until(() => first.lines.filter(({ value }) => value.op === 'resync').length > 3);
  await first.kill();
  const second = await s.start();
  await second.until(async () => (await s.status()).owed.repairs === 0);
  await writers.stop();
  expect(await s.audited()).toEqual([]);
  for (const table of ['m', 'k', 'p']) await s.expectReplay(table, { repeats: true });
});

test('a repair under writes sends each row once, also with events.read off', async () => {
  const off = { timescaledb: { events: { read: false } } };
  const s = await stage('new', { sql: keyless('k'), config: off });
  await s.start();
  await s.run(`INSERT INTO k ${grid(0, 9, 100)}`);
  const writers = await keepWriting(s, { seed: 2, keyed: ['k'], days: 10, devices: 100 });
  await s.command(['repair', 'public.k']);
  await s.audited();
  await writers.stop();
  expect(s.lines.filter(({ value }) => value.op === 'resync')).toHaveLength(10);
  await s.expectReplay('k');
});

test('a table whose time column is hidden is repaired whole, after one resync', async () => {
  const rules = { m: { tables: { includes: ['public.m'] }, hash: ['ts'], salt: 'salt' } };
  const sql = `${createHypertable('m')} INSERT INTO m ${grid(0, 2, 1)}`;
  const s = await stage('new', { sql, level: 'converging', config: { sink: { rules } } });
  await s.start();
  await s.command(['repair', 'public.m', '--from', '2024-01-02', '--to', '2024-01-03']);
  await s.audited();
  await s.sync();
  expect(s.lines.map(({ value }) => value.resync ?? value.op)).toEqual([
    { range: null, before: expect.any(String) },
    ...['r', 'r', 'r'],
  ]);
});
