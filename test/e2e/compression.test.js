import { expect } from 'vitest';
import { postgres } from '../rig/index.js';
import { compressible, createHypertable, day, grid } from './support/replay.js';
import { FULL, stage, testOn } from './support/stage.js';

const chunkOf = (n) => `(SELECT format('%I.%I', chunk_schema, chunk_name)::regclass FROM timescaledb_information.chunks
  WHERE hypertable_name = 'm' AND range_start = ${day(n)})`;
const compress = (n) => `SELECT compress_chunk(${chunkOf(n)})`;
const decompress = (n) => `SELECT decompress_chunk(${chunkOf(n)})`;
const at = (n, dev) => `ts = ${day(n)} AND dev = ${dev}`;
const table = (options) => `${createHypertable('m', options)} ${compressible('m')} INSERT INTO m ${grid(0, 3, 2)};`;

/** A chunk's name is no constant, and a procedure takes no subquery. */
async function call(s, procedure, ...days) {
  const names = await s.database.rows(days.map((n) => `SELECT ${chunkOf(n)}::text AS name`).join(' UNION ALL '));
  return `CALL ${procedure(...names.map(({ name }) => `'${name}'`))}`;
}

testOn(FULL, 'compression, recompression and decompression give no row events', async (edition) => {
  const s = await stage(edition, { sql: table() });
  await s.start();
  expect(await s.eventsOf(compress(0))).toEqual(['compression public.m 0..1']);
  const insert = `INSERT INTO m VALUES (${day(0)} + interval '12 h', 1, 5)`;
  expect(await s.eventsOf(insert, compress(0))).toEqual(['c public.m 0.5/1=5']);
  expect(await s.eventsOf(decompress(0))).toEqual(['decompression public.m 0..1']);
  expect(await s.eventsOf(`${compress(1)}; ${decompress(1)}`)).toEqual([
    'compression public.m 1..2',
    'decompression public.m 1..2',
  ]);

  await s.run(compress(2), `INSERT INTO m VALUES (${day(2)} + interval '12 h', 1, 5), (${day(2)}, 3, 5)`);
  expect(await s.eventsOf(`SELECT _timescaledb_functions.recompress_chunk_segmentwise(${chunkOf(2)})`)).toEqual([]);

  const [{ job }] = await s.database.rows(
    "SELECT add_compression_policy('m', interval '1 day', initial_start => now() + interval '1 day') AS job",
  );
  await s.run(`INSERT INTO m VALUES (${day(2)}, 4, 5)`);
  expect((await s.eventsOf(`CALL run_job(${job})`)).sort()).toEqual(
    [0, 1, 3].map((n) => `compression public.m ${n}..${n + 1}`),
  );
});

for (const level of ['complete', 'converging']) {
  testOn(FULL, `a change to compressed rows gives exactly that change, at the ${level} level`, async (edition) => {
    const s = await stage(edition, { sql: `${table()} SELECT compress_chunk(c) FROM show_chunks('m') c`, level });
    await s.start();
    expect(await s.eventsOf(`UPDATE m SET val = 1 WHERE ${at(0, 1)}`)).toEqual(['u public.m 0/1=1']);
    const upsert = (n, dev) =>
      `INSERT INTO m VALUES (${day(n)}, ${dev}, 2) ON CONFLICT (ts, dev) DO UPDATE SET val = 2`;
    expect(await s.eventsOf(upsert(0, 2))).toEqual(['u public.m 0/2=2']);
    const mixed = `${upsert(1, 3)}; DELETE FROM m WHERE ${at(1, 1)} AND val + 1 > 0; ${compress(1)};
      UPDATE m SET val = 3 WHERE ${at(2, 2)}; ${upsert(3, 1)}`;
    expect(await s.eventsOf(mixed)).toEqual([
      'c public.m 1/3=2',
      'd public.m 1/1',
      'u public.m 2/2=3',
      'u public.m 3/1=2',
    ]);
    expect(await s.eventsOf(`SELECT _timescaledb_functions.recompress_chunk_segmentwise(${chunkOf(2)})`)).toEqual([]);
  });

  testOn(FULL, `merge and split give no events, and later changes arrive, at the ${level} level`, async (edition) => {
    const s = await stage(edition, { sql: table(), level });
    await s.start();
    expect(await s.eventsOf(await call(s, (a, b) => `merge_chunks(${a}, ${b})`, 0, 1))).toEqual([]);
    expect(await s.eventsOf(`UPDATE m SET val = 1 WHERE ${at(1, 1)}`)).toEqual(['u public.m 1/1=1']);
    await s.run(await call(s, (a) => `split_chunk(${a}, split_at => '2024-01-02Z'::timestamptz)`, 0));
    await s.settle('m');
    expect(await s.next()).toEqual([]);
    expect(await s.eventsOf(`UPDATE m SET val = 2 WHERE ${at(1, 2)}`)).toEqual(['u public.m 1/2=2']);
    await s.run(`SELECT drop_chunks('m', ${day(1)})`);
    await s.streamer.until(() => s.lines.at(-1).value.chunk);
    expect(await s.next()).toEqual(['chunk_dropped public.m 0..1']);
  });
}

testOn(['full-new'], 'a DELETE of whole batches gives a delete for each row', async (edition) => {
  const s = await stage(edition, {
    sql: `${table()} ALTER TABLE m ADD empty text, ADD list int[] DEFAULT '{1,NULL}'; ${compress(0)}`,
  });
  await s.start();
  await s.run(
    `INSERT INTO m VALUES (${day(1)} + interval '12 h', 1, NULL)`,
    compress(1),
    'ALTER TABLE m ADD late int DEFAULT 7',
  );
  const events = await s.eventsOf(
    `DELETE FROM m WHERE dev = 1 AND ts < ${day(2)}`,
    `UPDATE m SET val = 1 WHERE ${at(1, 2)}`,
  );
  expect(events.sort()).toEqual(['d public.m 0/1', 'd public.m 1.5/1', 'd public.m 1/1', 'u public.m 1/2=1']);
  const deleted = s.lines.find(({ value }) => value.op === 'd').value.before;
  expect(deleted).toMatchObject({ dev: 1, val: 0, empty: null, list: [1, null], late: 7 });
  // The new column's default is the only gap.
  expect(await s.audited()).toEqual(['column_rewritten public.m all']);
});

testOn(['full-old'], 'where batches cannot be expanded, it says so, and the setting fixes it', async (edition) => {
  const s = await stage(edition, { sql: `${table()} ${compress(0)}` });
  const remedy = `ALTER DATABASE "${s.database.name}" SET timescaledb.enable_compressed_direct_batch_delete = off;`;
  await s.start();
  expect((await s.command(['check'])).stdout).toContain(remedy);
  expect(s.streamer.stderr).toContain(remedy);
  expect(await (await fetch(`${s.streamer.url}/metrics`)).text()).toContain(
    'hypertail_capture_gaps{kind="batch_delete",table="public.m"} 1',
  );

  await s.run(remedy);
  await (await s.database.connect()).query(`DELETE FROM m WHERE dev = 1 AND ts < ${day(1)}`);
  expect(await s.next()).toEqual(['d public.m 0/1']);
  expect((await s.command(['check'])).stdout).not.toContain(remedy);
});

for (const level of ['complete', 'converging']) {
  testOn(['full-new'], `direct compress gives an insert for each row, at the ${level} level`, async (edition) => {
    const s = await stage(edition, { sql: `${createHypertable('m', { key: false })} ${compressible('m')}`, level });
    await s.start();
    await s.run('SET timescaledb.enable_direct_compress_insert = on', `INSERT INTO m ${grid(0, 1, 40)}`);
    expect(await s.database.rows('SELECT FROM timescaledb_information.chunks WHERE is_compressed')).toHaveLength(2);
    await s.expectReplay('m');
    await s.run(
      `INSERT INTO m SELECT ${day(1)} + n * interval '1 s', 1, n FROM generate_series(1, 1500) n`,
      compress(1),
    );
    await s.expectReplay('m');
    expect(s.lines.filter(({ value }) => value.op === 'c')).toHaveLength(1580);
  });
}

testOn(FULL, 'with markers off, the window tells moves from changes, also when it overflows', async (edition) => {
  const config = { postgresql: { transaction: { window: { maxsize: 20 } } } };
  const settings = { 'timescaledb.enable_compression_wal_markers': 'off' };
  const server = await postgres(edition, { dedicated: true, settings });
  const s = await stage(edition, { sql: `${table()} INSERT INTO m ${grid(4, 4, 50)}`, config, server });
  await s.start();
  for (const text of [(await s.command(['check'])).stdout, s.streamer.stderr])
    expect(text).toContain('without compression markers, Hypertail cannot promise');
  for (const n of [0, 4]) {
    const range = `public.m ${n}..${n + 1}`;
    expect(await s.eventsOf(compress(n))).toEqual([`compression ${range}`]);
    expect(await s.eventsOf(`INSERT INTO m VALUES (${day(n)}, 99, 0)`, compress(n))).toEqual([`c public.m ${n}/99=0`]);
    expect(await s.eventsOf(decompress(n))).toEqual([`decompression ${range}`]);
  }
  expect(await s.eventsOf(`INSERT INTO m ${grid(5, 5, 50)}`, `DELETE FROM m WHERE ts = ${day(5)}`)).toHaveLength(100);
});

testOn(FULL, 'without the catalog in the stream, polling announces what happens to chunks', async (edition) => {
  const s = await stage(edition, { sql: table(), level: 'converging' });
  const announced = async (op) => {
    await s.streamer.until(() => s.lines.at(-1)?.value.op === op);
    return s.next();
  };
  await s.start();
  await s.run(compress(0));
  expect(await announced('compression')).toEqual(['compression public.m 0..1']);
  await s.stop();
  await s.run(decompress(0));
  await s.start();
  expect(await announced('decompression')).toEqual(['decompression public.m 0..1']);
});

testOn(FULL, 'a detached chunk’s changes are not its hypertable’s', async (edition) => {
  const s = await stage(edition, { sql: table() });
  await s.start();
  const detach = await call(s, (a) => `detach_chunk(${a})`, 0);
  const update = `UPDATE ${/'(.*)'/.exec(detach)[1]} SET val = val + 1`;
  expect(await s.eventsOf(detach)).toEqual(['chunk_dropped public.m 0..1']);
  await s.stop();
  await s.start();
  expect(await s.eventsOf(update, `UPDATE m SET val = 1 WHERE ${at(1, 1)}`)).toEqual(['u public.m 1/1=1']);
});
