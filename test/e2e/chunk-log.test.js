import { expect, test } from 'vitest';
import { compressible, createHypertable, grid } from './support/replay.js';
import { stage, testOn } from './support/stage.js';

const config = { logging: { level: 'debug' }, postgresql: { snapshot: { initial: 'initial_only' } } };
const sql = `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 1)};`;

const UNSELECTED = `CREATE SCHEMA other; ${createHypertable('other.m')} INSERT INTO other.m ${grid(0, 0, 1)}`;

const chunksOf = async ({ database }, table) =>
  (await database.rows(`SELECT c::text AS name FROM show_chunks('${table}') c`)).map(({ name }) => name);

const logged = ({ streamer }, ...lines) => streamer.until(() => lines.every((line) => streamer.stderr.includes(line)));

test('the debug log says why a chunk was published, copied or skipped', async () => {
  const s = await stage('new', { sql: sql + UNSELECTED, level: 'converging', config });
  await s.start();
  await s.settle('m');
  await s.run(`INSERT INTO m ${grid(1, 1, 1)}`);
  await s.settle('m');
  const [first, late] = await chunksOf(s, 'm');
  await logged(
    s,
    `Published ${first} of the selected table public.m, for all changes: its table is newly selected`,
    `Copying ${first} of public.m, because its table is due for a snapshot`,
    `Published ${late} of the selected table public.m, for all changes: it was in no publication`,
    `Copying ${late} of public.m, because it may have rows that are in no stream`,
  );
  const [foreign] = await chunksOf(s, 'other.m');
  await s.run(`ALTER PUBLICATION pg_ts_streamer ADD TABLE ${foreign}; UPDATE other.m SET val = 1`);
  await logged(s, `Skipping the changes of ${foreign}: other.m is not selected`);
});

test('the debug log names a chunk that the event trigger published', async () => {
  const s = await stage('new', { sql: createHypertable('m'), config });
  await s.start();
  await s.run(`INSERT INTO m ${grid(0, 0, 1)}`);
  await logged(s, `Streaming the changes of ${await chunksOf(s, 'm')} as those of public.m`);
});

testOn(['full-new'], 'the debug log says that compression only moved a chunk’s rows', async (edition) => {
  const s = await stage(edition, { sql: sql + compressible('m'), config });
  await s.start();
  await s.settle('m');
  const [chunk] = await chunksOf(s, 'm');
  await s.run(`SELECT compress_chunk('${chunk}')`, `SELECT decompress_chunk('${chunk}')`);
  await s.sync();
  await logged(s, `Skipping changes of ${chunk} in transaction`);
  expect(s.streamer.stderr).toContain('only move rows into or out of batches');
});
