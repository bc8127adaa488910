import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { postgres, proxy, scratchFolder, waitFor, withUrl } from '../rig/index.js';
import { createHypertable, day, grid } from './support/replay.js';
import { APACHE, stage, testOn } from './support/stage.js';

const sql = createHypertable('m');
const insert = (dev) => `INSERT INTO m VALUES (${day(0)}, ${dev}, 0)`;
const inserted = (...devices) => devices.map((dev) => `c public.m 0/${dev}=0`);
const inFile = () => ({ statestorage: { type: 'file', file: { path: join(scratchFolder('state'), 'state') } } });
const onLoss = (onloss) => ({ postgresql: { replicationslot: { onloss } } });
const released = (s) =>
  waitFor(
    async () =>
      (await s.database.rows('SELECT FROM pg_replication_slots WHERE slot_name = $1 AND active', [s.slot])).length ===
      0,
  );

async function expectEnd(s, code, says, extra) {
  const streamer = await s.launch(extra);
  expect([await streamer.exited, streamer.stderr]).toEqual([code, expect.stringMatching(says)]);
}

testOn(APACHE, 'a clean stop repeats nothing, and back-to-back commits around it all arrive', async (edition) => {
  const s = await stage(edition, { sql: `${sql} CREATE TABLE busy (n int)` });
  await s.start();
  // The second commit record starts right where the first ends, so confirming one byte too many would lose it.
  const second = await s.database.connect();
  expect(await s.eventsOf(insert(1))).toEqual(inserted(1));
  await second.query(`BEGIN; ${insert(2)}`);
  await s.streamer.child.kill('SIGSTOP');
  await s.run(insert(3));
  await second.query('COMMIT');
  await s.streamer.child.kill('SIGCONT');
  await s.stop();
  await s.run(insert(4));
  await s.start();
  expect(await s.next()).toEqual(inserted(3, 2, 4));

  await s.run('INSERT INTO busy SELECT generate_series(1, 1000)');
  const [{ lsn }] = await s.database.rows('SELECT pg_current_wal_lsn() AS lsn');
  const passed = 'SELECT FROM pg_replication_slots WHERE slot_name = $1 AND confirmed_flush_lsn >= $2';
  await s.streamer.until(async () => (await s.database.rows(passed, [s.slot, lsn])).length > 0);
});

test('a clean stop inside a large transaction repeats nothing', async () => {
  const s = await stage('new', { sql });
  const streamer = await s.start();
  await s.run(`INSERT INTO m ${grid(0, 0, 30_000)}`);
  // A slow reader keeps the transaction open for longer than a stop waits.
  const slow = () => streamer.child.stdout.pause() && setTimeout(() => streamer.child.stdout.resume(), 25);
  streamer.child.stdout.on('data', slow);
  await streamer.until(() => streamer.lines.length > 0);
  await s.stop();
  const drained = !streamer.stderr.includes('the rest comes again');
  expect(streamer.lines.length).toBeLessThan(30_000);
  await s.start();
  await s.expectReplay('m', { repeats: !drained });
});

test('a walsender that is ended, or a connection that goes silent, loses and repeats nothing', async () => {
  const s = await stage('new', { sql });
  const relay = await proxy(s.server.host, s.server.port);
  await s.start({ postgresql: { connection: withUrl(s.database.url, { port: relay.port }), timeout: 3 } });
  expect(await s.eventsOf(insert(1))).toEqual(inserted(1));
  await s.database.query('SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE slot_name = $1', [
    s.slot,
  ]);
  expect(await s.eventsOf(insert(2))).toEqual(inserted(2));
  const reconnections = () => s.streamer.stderr.split('Reconnecting').length;
  const before = reconnections();
  relay.stall();
  await s.run(insert(3));
  await s.streamer.until(() => reconnections() > before);
  relay.restore();
  expect(await s.next()).toEqual(inserted(3));
  relay.stall();
  await s.stop();
  await relay.close();
});

test('a standby takes over when the first instance dies, and stops on SIGTERM while it waits', async () => {
  const s = await stage('new', { sql });
  const first = await s.start();
  const waiting = async () => {
    const standby = await s.launch();
    await standby.until(() => standby.stderr.includes('waiting as its standby'));
  };
  await waiting();
  await s.stop();
  await waiting();
  await first.kill();
  await s.run(insert(1));
  await s.streamer.ready();
  expect(await s.next()).toEqual(inserted(1));
});

test('two slots share the publications, each with its own tables', async () => {
  const only = (name, slot) => ({
    timescaledb: { hypertables: { includes: [`public.${name}`] } },
    postgresql: { replicationslot: { name: slot } },
  });
  const s = await stage('new', { sql: `${sql} ${createHypertable('n')}`, level: 'converging' });
  const all = await s.start();
  const some = await s.start(only('n', `${s.slot}_n`));
  await s.run(insert(1), `INSERT INTO n ${grid(0, 1, 1)}`);
  await s.settle('m', 'n');
  const tables = ({ lines }) => lines.flatMap(({ value }) => value.source.table || []).sort();
  await all.until(() => tables(all).length === 3);
  expect([tables(all), tables(some)]).toEqual([
    ['m', 'n', 'n'],
    ['n', 'n'],
  ]);
});

test('a slot that is dropped or made again stops the stream, until onloss says how to go on', async () => {
  const s = await stage('new', { sql, config: inFile() });
  const drop = async () => {
    await released(s);
    await s.database.query('SELECT pg_drop_replication_slot($1)', [s.slot]);
  };
  await s.start();
  await s.stop();
  await drop();
  await s.run(insert(1));
  await expectEnd(s, 30, /has been dropped, so changes have been missed\. .*onloss to "snapshot"/);
  expect(await s.command(['check'])).toMatchObject({ code: 30, stdout: expect.stringContaining('has been dropped') });
  await s.start(onLoss('continue'));
  expect(await s.eventsOf(insert(2))).toEqual(inserted(2));

  await s.streamer.kill();
  await drop();
  await s.database.query("SELECT pg_create_logical_replication_slot($1, 'pgoutput')", [s.slot]);
  await expectEnd(s, 30, /has been made again or advanced/);
  await s.start(onLoss('snapshot'));
  await s.settle('m');
  expect(await s.next()).toEqual(['resync public.m all', 'r public.m 0/1=0', 'r public.m 0/2=0']);
});

test('it does not hold a shutdown up, and stops at an invalidated slot or another cluster', async () => {
  const settings = { max_slot_wal_keep_size: '32MB' };
  const s = await stage('new', { sql, server: await postgres('new', { dedicated: true, settings }) });
  const relay = await proxy(s.server.host, s.server.port);
  const relayed = { postgresql: { connection: withUrl(s.database.url, { port: relay.port }) } };
  await s.start(relayed);
  expect(await s.eventsOf(insert(1))).toEqual(inserted(1));
  await s.server.restart('fast');
  await s.database.close();
  expect(await s.eventsOf(insert(2))).toEqual(inserted(2));

  const other = await postgres('new');
  const twin = await other.createDatabase({ name: s.database.name });
  relay.retarget(other.host, other.port);
  relay.cut();
  relay.restore();
  expect([await s.streamer.exited, s.streamer.stderr]).toEqual([30, expect.stringContaining('from another cluster')]);
  expect(await twin.rows('SELECT FROM pg_publication')).toEqual([]);
  await Promise.all([twin.drop(), relay.close(), released(s)]);

  for (let segment = 0; segment < 5; segment++) await s.run(insert(10 + segment), 'SELECT pg_switch_wal()');
  await s.run('CHECKPOINT');
  await expectEnd(s, 30, /has invalidated the slot \w+ \(wal_removed\)/);
  await s.start(onLoss('snapshot'));
  await s.expectReplay('m', { repeats: true });

  await s.server.stop('fast');
  await s.streamer.until(() => s.streamer.stderr.includes('Reconnecting'));
  await s.stop();
});

test('a temporary slot leaves nothing behind, nor does one with autodrop', async () => {
  const s = await stage('old', { sql: `${sql} ${insert(0)}`, level: 'bare' });
  const left = () =>
    s.database.rows(
      'SELECT pubname FROM pg_publication UNION SELECT slot_name FROM pg_replication_slots WHERE database = current_database()',
    );
  for (const [dev, replicationslot] of [
    [1, { name: '' }],
    [2, { autodrop: true }],
  ]) {
    await s.start({ postgresql: { replicationslot } });
    expect(await s.eventsOf(insert(dev))).toEqual(inserted(dev));
    await s.stop();
    expect(s.streamer.stderr.includes('changes made while Hypertail is stopped are not captured')).toBe(dev === 1);
    expect(await left()).toEqual([]);
  }
});

test('a damaged or newer state file is refused and left as it is', async () => {
  const s = await stage('new', { sql, config: inFile() });
  const { path } = s.config.statestorage.file;
  await s.start();
  await s.stop();
  const good = readFileSync(path, 'utf8');
  for (const [text, says] of [
    [good.slice(0, -20), /is damaged, and was left as it is\. Restore it/],
    [good.replace('"timeline":1', '"timeline":2'), /is damaged/],
    [good.replace('"hypertail":1', '"hypertail":2'), /written by a later Hypertail/],
  ]) {
    writeFileSync(path, text);
    await expectEnd(s, 18, says);
    expect(readFileSync(path, 'utf8')).toBe(text);
  }
});

test('a transaction that the server cannot decode stops the stream, after all that precedes it', async () => {
  const s = await stage('new', { sql: `${sql} CREATE TABLE odd (n int) WITH (user_catalog_table)` });
  await s.run(insert(1), `${insert(2)}; INSERT INTO odd VALUES (1)`, 'DROP TABLE odd');
  await expectEnd(s, 30, /can no longer decode the changes after .* Drop the slot/);
  expect(s.lines.map(({ value }) => value.after.dev)).toContain(1);
});

test.for(['none', 'postgres'])(
  'with the state in %s, a start publishes a chunk that was taken out, with a gap for it, and passes over one that was dropped',
  async (type) => {
    const sql = `${createHypertable('m')} INSERT INTO m ${grid(0, 2, 1)}`;
    const config = { statestorage: { type }, timescaledb: { events: { retention: false } } };
    const s = await stage('old', { sql, level: 'converging', config });
    await s.start();
    await s.settle('m');
    await s.stop();
    const [{ name }] = await s.database.rows(`SELECT show_chunks('m', newer_than => ${day(2)})::text AS name`);
    await s.run(
      `ALTER PUBLICATION pg_ts_streamer DROP TABLE ${name}`,
      `SELECT drop_chunks('m', ${day(1)})`,
      `INSERT INTO m VALUES (${day(1)}, 2, 0), (${day(2)}, 2, 0)`,
    );
    await s.start();
    expect(await s.audited()).toEqual(['publication_interrupted public.m 2..3']);
    await s.command(['repair']);
    expect(await s.audited()).toEqual([]);
    expect(await s.next()).toEqual(expect.arrayContaining(['c public.m 1/2=0', 'r public.m 2/2=0']));
    expect(await s.eventsOf(`UPDATE m SET val = 1 WHERE ts = ${day(2)} AND dev = 1`)).toEqual(['u public.m 2/1=1']);
  },
);
