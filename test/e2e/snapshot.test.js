import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { scratchFolder } from '../rig/index.js';
import { seeded } from './support/random.js';
import { COLUMNS, compressible, createHypertable, day, grid, replay, rowsOf } from './support/replay.js';
import { APACHE, FULL, stage, testOn } from './support/stage.js';
import { keepWriting } from './support/writers.js';

const snapshots = (initial = 'initial_only') => ({
  postgresql: { snapshot: { initial }, tables: { includes: ['public.*'] } },
});
const stores = {
  none: () => ({ type: 'none' }),
  file: () => ({ type: 'file', file: { path: join(scratchFolder('state'), 'new', 'state') } }),
  postgres: () => ({ type: 'postgres' }),
};
const reads = (lines) => lines.filter(({ value }) => value.op === 'r');
const marks = (lines) => reads(lines).map(({ value: { source } }) => `${source.table} ${source.snapshot}`);

/** Holds a snapshot before the chunk of a day, until the function that it resolves to has run its statements. */
async function holdAt(s, n) {
  const holder = await s.database.connect();
  const [{ name }] = await s.database.rows(`SELECT format('%I.%I', chunk_schema, chunk_name) AS name
    FROM timescaledb_information.chunks WHERE hypertable_name = 'm' AND range_start = ${day(n)}`);
  await holder.query(`BEGIN; LOCK ${name} IN EXCLUSIVE MODE`);
  return async (...statements) => {
    for (const statement of [...statements, 'COMMIT']) await holder.query(statement);
  };
}

testOn(
  APACHE,
  'keyed, keyless, empty and plain tables are sent once, in order and with their marks',
  async (edition) => {
    const sql = `${createHypertable('m')} ${createHypertable('k', { key: false })} ${createHypertable('empty')}
    CREATE TABLE t (${COLUMNS}); CREATE TABLE vacant (${COLUMNS});
    INSERT INTO m ${grid(0, 2, 1)}; INSERT INTO k ${grid(0, 0, 2)}; INSERT INTO t ${grid(0, 1, 1)}`;
    const s = await stage(edition, { sql, level: 'converging', config: snapshots() });
    await s.start();
    for (const table of ['m', 'k', 't']) await s.expectReplay(table);
    expect(marks(s.lines)).toEqual([
      ...['m first', 'm true', 'm last_in_data_collection'],
      ...['k first_in_data_collection', 'k last_in_data_collection', 't first_in_data_collection', 't last'],
    ]);
    expect((await s.next()).slice(0, 3)).toEqual([0, 1, 2].map((n) => `r public.m ${n}/1=0`));

    await s.streamer.kill();
    await s.start();
    await s.settle('m');
    expect(await s.next()).toEqual([]);
    await s.stop();
    await s.start({ ...snapshots('always'), timescaledb: { events: { read: false } } });
    await s.settle('m');
    expect(await s.next()).toEqual(['r public.t 0/1=0', 'r public.t 1/1=0']);
  },
);

test.for(['complete', 'converging'])('under writers, each row arrives once, at the %s level', async (level) => {
  const sql = `${createHypertable('m')} ${createHypertable('k', { key: false })} CREATE TABLE t (${COLUMNS}, PRIMARY KEY (ts, dev));
    INSERT INTO m ${grid(0, 19, 300)}; INSERT INTO k ${grid(0, 19, 300)}; INSERT INTO t ${grid(0, 19, 300)}`;
  const s = await stage('new', { sql, level, config: snapshots() });
  const writers = await keepWriting(s, { seed: 1, keyed: ['m', 't'], keyless: ['k'], days: 24, devices: 300 });
  await s.start();
  await s.settle('m', 'k', 't');
  await writers.stop();
  for (const table of ['m', 'k', 't']) await s.expectReplay(table);
});

test.for(Object.keys(stores))(
  'with the state in %s, writers and SIGKILL at random points, a replay equals the table',
  async (type) => {
    const random = seeded(7);
    const sql = `${createHypertable('m')} INSERT INTO m ${grid(0, 39, 150)}`;
    const s = await stage('old', { sql, config: { ...snapshots(), statestorage: stores[type]() } });
    const writers = await keepWriting(s, { seed: 2, keyed: ['m'], days: 44, devices: 150 });
    for (let kills = 0; kills < 3; kills++) {
      const streamer = await s.launch();
      await streamer.until(() => streamer.lines.length > 0);
      await sleep(random.below(150));
      await streamer.kill();
    }
    await s.start();
    await writers.stop();
    await s.expectReplay('m', { repeats: true });
  },
);

test.for(Object.keys(stores))(
  'with the state in %s, a snapshot goes on after a stop and after a crash',
  async (type) => {
    const s = await stage('new', {
      sql: `${createHypertable('m')} INSERT INTO m ${grid(0, 5, 2)}`,
      config: { ...snapshots(), statestorage: stores[type]() },
    });
    const days = () => [
      ...new Set(reads(s.streamer.lines).map(({ value }) => Number(value.after.ts.slice(8, 10)) - 1)),
    ];
    const status = async () => JSON.parse((await s.command(['status', '--json'])).stdout);
    const [releaseFirst, releaseSecond] = [await holdAt(s, 2), await holdAt(s, 4)];
    await s.start();
    await s.streamer.until(() => days().length === 2);
    await s.stop();

    await releaseFirst();
    await s.start();
    const progress = await s.streamer.until(async () =>
      (await status()).snapshots.find(({ chunksDone }) => chunksDone === 4),
    );
    expect(progress).toMatchObject({ table: 'public.m', rows: 8, chunks: 6 });
    // The slot moves on meanwhile. The second time, what the first confirmed has been stored as settled.
    for (const _ of [1, 2]) {
      await s.sync();
      const [{ lsn }] = await s.database.rows('SELECT pg_current_wal_lsn() AS lsn');
      const confirmed = 'SELECT FROM pg_replication_slots WHERE slot_name = $1 AND confirmed_flush_lsn >= $2';
      await s.streamer.until(async () => (await s.database.rows(confirmed, [s.slot, lsn])).length > 0);
    }
    expect(days()).toEqual([2, 3]);
    await s.streamer.kill();

    await releaseSecond();
    await s.start();
    await s.settle('m');
    // Without an offset, the progress may have been stored a moment before the sink held the last chunk.
    expect(days().filter((n) => type !== 'none' || n !== 3)).toEqual([4, 5]);
    expect(await status()).toMatchObject({
      slot: { name: s.slot, active: true },
      owed: { snapshots: 0 },
      snapshots: [],
    });
  },
);

testOn(
  FULL,
  'chunks that are compressed, decompressed, merged or dropped midway lose and repeat no row',
  async (edition) => {
    const sql = `${createHypertable('m')} ${compressible('m')} INSERT INTO m ${grid(0, 9, 3)};
    SELECT compress_chunk(c) FROM show_chunks('m', newer_than => ${day(5)}) c; INSERT INTO m VALUES (${day(6)}, 9, 0)`;
    const s = await stage(edition, { sql, config: snapshots() });
    const chunks = (await s.database.rows("SELECT show_chunks('m')::text AS name")).map(({ name }) => `'${name}'`);
    const release = await holdAt(s, 2);
    await s.start();
    await s.streamer.until(() => reads(s.lines).length === 6);
    await release(
      `SELECT compress_chunk(${chunks[4]}), decompress_chunk(${chunks[5]})`,
      `UPDATE m SET val = 1 WHERE dev = 1 AND ts > ${day(6)}`,
      `CALL merge_chunks(ARRAY[${chunks.slice(1, 4)}]::regclass[])`,
      'ALTER TABLE m ADD note text',
      `SELECT drop_chunks('m', newer_than => ${day(9)})`,
      'UPDATE m SET val = 2 WHERE dev = 2',
    );
    await s.expectReplay('m');
    expect(reads(s.lines)).toHaveLength(28);
  },
);

test('a time window is sent again on request, while changes keep flowing', async () => {
  const s = await stage('new', { sql: `${createHypertable('m', { days: 3 })} INSERT INTO m ${grid(0, 9, 200)}` });
  await s.start();
  const window = ['snapshot', 'm', '--from', '2024-01-03T00:00:00Z', '--to', '2024-01-08 00:00Z'];
  expect(await s.command(window)).toMatchObject({ code: 0, stdout: expect.stringContaining('public.m') });
  await s.settle('m');
  expect(replay(s.lines, 'm').rows).toEqual(await rowsOf(s.database, `m WHERE ts >= ${day(2)} AND ts < ${day(7)}`));
  expect(new Set(marks(s.lines))).toEqual(new Set(['m incremental']));

  const writers = await keepWriting(s, { seed: 3, keyed: ['m'], days: 10, devices: 200 });
  await s.command(['snapshot', 'public.m']);
  await s.settle('m');
  await writers.stop();
  await s.expectReplay('m', { repeats: true });

  for (const [args, says] of [
    [['nothing'], /public\.nothing does not exist or is not selected\. `hypertail check`/],
    [['m', '--from', "x'; --"], /--from "x'; --" is not valid\. Write a time/],
    [['m', '--from', '2024-02-01', '--to', '2024-01-01'], /--from is not before --to/],
  ]) {
    expect(await s.command(['snapshot', ...args])).toMatchObject({ code: 1, stderr: expect.stringMatching(says) });
  }
});

test('a copy that waits for a stalled sink gives way to a statement that waits for it', async () => {
  const s = await stage('new', {
    sql: `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 30_000)}`,
    config: snapshots(),
  });
  const streamer = await s.launch();
  streamer.child.stdout.pause();
  const copying = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'SELECT \"%'";
  await streamer.until(async () => (await s.database.rows(copying)).length > 0);
  await s.run('ALTER TABLE m ADD note text');
  streamer.child.stdout.resume();
  await s.expectReplay('m', { repeats: true });
  expect(s.lines.at(-1).value.after).toHaveProperty('note');
});
