import { compressible, createHypertable, day, grid } from '../e2e/support/replay.js';

const rows = (op, table, ...places) => places.map((place) => `${op} public.${table} ${place}`);

export const SCHEMA = `
  ${createHypertable('m')} ${compressible('m')} INSERT INTO m ${grid(0, 5, 2)};
  ${createHypertable('k', { key: false })} ${compressible('k')}
  CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous) AS
    SELECT time_bucket('1 day', ts) AS ts, dev, max(val) AS val FROM m WHERE dev = 1 GROUP BY 1, 2 WITH NO DATA`;

/** In a statement, `@2` stands for the chunk of `m` that starts on day 2. A third member limits a step to one edition. */
const MARKED = [
  ['SELECT compress_chunk(@0)', ['compression public.m 0..1']],
  [`INSERT INTO m VALUES (${day(0.5)}, 1, 5)`, rows('c', 'm', '0.5/1=5')],
  ['SELECT compress_chunk(@0)', []],
  [`UPDATE m SET val = 1 WHERE ts = ${day(0)} AND dev = 2`, rows('u', 'm', '0/2=1')],
  [`INSERT INTO m VALUES (${day(0)}, 1, 2) ON CONFLICT (ts, dev) DO UPDATE SET val = 2`, rows('u', 'm', '0/1=2')],
  ['SELECT _timescaledb_functions.recompress_chunk_segmentwise(@0)', []],
  [
    `INSERT INTO m VALUES (${day(1)}, 3, 3); DELETE FROM m WHERE ts = ${day(0.5)} AND val + 1 = 6; SELECT compress_chunk(@1)`,
    ['c public.m 1/3=3', 'd public.m 0.5/1', 'compression public.m 1..2'],
  ],
  [`DELETE FROM m WHERE dev = 3`, rows('d', 'm', '1/3'), 'full-new'],
  ['SELECT decompress_chunk(@0)', ['decompression public.m 0..1']],
  ['CALL merge_chunks(@2, @3)', []],
  [`UPDATE m SET val = 4 WHERE ts = ${day(3)} AND dev = 1`, rows('u', 'm', '3/1=4')],
  ["CALL split_chunk(@2, split_at => '2024-01-04Z'::timestamptz)", []],
  [`DELETE FROM m WHERE ts = ${day(3)} AND dev = 2`, rows('d', 'm', '3/2')],
  [`CALL refresh_continuous_aggregate('daily', '2024-01-05Z', '2024-01-06Z')`, rows('c', 'daily', '4/1=0')],
  [`UPDATE m SET val = 6 WHERE ts = ${day(4)} AND dev = 1`, rows('u', 'm', '4/1=6')],
  [
    `CALL refresh_continuous_aggregate('daily', '2024-01-05Z', '2024-01-06Z')`,
    ['d public.daily 4/1', 'c public.daily 4/1=6'],
  ],
  [
    `SET LOCAL timescaledb.enable_direct_compress_insert = on; INSERT INTO k ${grid(0, 0, 12)}`,
    Array.from({ length: 12 }, (_, n) => `c public.k 0/${n + 1}=0`),
    'full-new',
  ],
  [`SELECT drop_chunks('m', ${day(2)})`, ['chunk_dropped public.m 0..1', 'chunk_dropped public.m 1..2']],
  ['TRUNCATE m', ['t public.m']],
];

const UNMARKED = [
  ['SELECT compress_chunk(@0)', ['compression public.m 0..1']],
  [`INSERT INTO m VALUES (${day(0)}, 3, 5)`, rows('c', 'm', '0/3=5')],
  ['SELECT compress_chunk(@0)', []],
  ['SELECT decompress_chunk(@0)', ['decompression public.m 0..1']],
  [`DELETE FROM m WHERE ts = ${day(0)} AND dev = 3`, rows('d', 'm', '0/3')],
];

export const RECORDINGS = ['full-old', 'full-new'].flatMap((edition) =>
  Object.entries({ on: MARKED, off: UNMARKED }).map(([markers, steps]) => ({
    edition,
    markers,
    steps: steps.filter(([, , only]) => (only ?? edition) === edition),
    file: new URL(`../fixtures/${edition}-markers-${markers}.jsonl`, import.meta.url),
  })),
);
