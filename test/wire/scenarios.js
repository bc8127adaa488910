import { compressible, createHypertable, day, grid } from '../e2e/support/replay.js';

const rows = (op, table, ...places) => places.map((place) => `${op} public.${table} ${place}`);

const RESHAPES = { from: 21 };

export const SCHEMA = `
  ${createHypertable('m')} ${compressible('m')} INSERT INTO m ${grid(0, 5, 2)};
  ${createHypertable('k', { key: false })} ${compressible('k')}
  CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous) AS
    SELECT time_bucket('1 day', ts) AS ts, dev, max(val) AS val FROM m WHERE dev = 1 GROUP BY 1, 2 WITH NO DATA`;

/**
 * In a statement, `@2` stands for the chunk of `m` that starts on day 2, as a literal, and `#2` for it as a name. A third member limits a step to the minor
 * versions `from` one and `before` another.
 */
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
  [`DELETE FROM m WHERE dev = 3`, rows('d', 'm', '1/3'), { from: 29 }],
  ['SELECT decompress_chunk(@0)', ['decompression public.m 0..1']],
  ['CALL merge_chunks(@2, @3)', [], RESHAPES],
  [`UPDATE m SET val = 4 WHERE ts = ${day(3)} AND dev = 1`, rows('u', 'm', '3/1=4')],
  ["CALL split_chunk(@2, split_at => '2024-01-04Z'::timestamptz)", [], RESHAPES],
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
    { from: 25 },
  ],
  [`SELECT drop_chunks('m', ${day(2)})`, ['chunk_dropped public.m 0..1', 'chunk_dropped public.m 1..2']],
  // The live catalog never shows these spans.
  [
    `CALL split_chunk(@2, split_at => '2024-01-03 12:00Z'::timestamptz); SELECT drop_chunks('m', ${day(2.5)})`,
    ['chunk_dropped public.m 2..2.5'],
    RESHAPES,
  ],
  [
    `CALL merge_chunks(@4, @5); SELECT drop_chunks('m', newer_than => ${day(4)})`,
    ['chunk_dropped public.m 4..6'],
    RESHAPES,
  ],
  [
    `UPDATE m SET val = 7 WHERE ts = ${day(3)}; CALL detach_chunk(@3)`,
    ['u public.m 3/1=7', 'chunk_dropped public.m 3..4'],
    RESHAPES,
  ],
  [
    `INSERT INTO m ${grid(7, 7, 1)}; SELECT compress_chunk(c) FROM show_chunks('m', newer_than => ${day(7)}) c`,
    ['c public.m 7/1=0', 'compression public.m 7..8'],
  ],
  [`INSERT INTO m VALUES (${day(7)}, 2, 0)`, rows('c', 'm', '7/2=0')],
  // Before 2.18 the policy recompresses in a subtransaction, without markers.
  [`SELECT add_compression_policy('m', interval '1 day', initial_start => now() + interval '1 day')`, []],
  ['CALL run_job(1000)', ['compression public.m 2.5..3'], RESHAPES],
  ['CALL run_job(1000)', [2, 3, 4, 5].map((n) => `compression public.m ${n}..${n + 1}`), { before: 21 }],
  // TimescaleDB truncates only the batches of a compressed chunk.
  ['TRUNCATE #7', ['gap missed_batch_delete']],
  // A chunk that takes the span of a dropped one is no merge.
  [
    `SELECT drop_chunks('m', newer_than => ${day(7)}); INSERT INTO m ${grid(7, 7, 1, 8)}`,
    ['chunk_dropped public.m 7..8', 'c public.m 7/1=8'],
  ],
  ['TRUNCATE m', ['t public.m']],
];

const UNMARKED = [
  ['SELECT compress_chunk(@0)', ['compression public.m 0..1']],
  [`INSERT INTO m VALUES (${day(0)}, 3, 5)`, rows('c', 'm', '0/3=5')],
  ['SELECT compress_chunk(@0)', [], { from: 14 }],
  ['CALL recompress_chunk(@0)', [], { before: 14 }],
  ['SELECT decompress_chunk(@0)', ['decompression public.m 0..1']],
  [`DELETE FROM m WHERE ts = ${day(0)} AND dev = 3`, rows('d', 'm', '0/3')],
  ['SELECT compress_chunk(@1)', ['compression public.m 1..2']],
  ['SELECT decompress_chunk(@1); ALTER TABLE m SET (timescaledb.compress = false)', ['decompression public.m 1..2']],
];

/** Each version whose stream differs from the one before, with the settings of its markers. 2.11 has none. */
const VERSIONS = {
  '2.11.2': ['off'],
  '2.17.2': ['on'],
  '2.21.4': ['on', 'off'],
  '2.25.2': ['on'],
  '2.28.3': ['on'],
  '2.29.2': ['on', 'off'],
};

export const RECORDINGS = Object.entries(VERSIONS).flatMap(([version, settings]) => {
  const minor = Number(version.split('.')[1]);
  const applies = ([, , { from = 0, before = Infinity } = {}]) => from <= minor && minor < before;
  return settings.map((markers) => ({
    version,
    edition: minor < 29 ? 'full-old' : 'full-new',
    markers,
    steps: (markers === 'on' ? MARKED : UNMARKED).filter(applies),
    file: new URL(`../fixtures/${version}-markers-${markers}.jsonl`, import.meta.url),
  }));
});
