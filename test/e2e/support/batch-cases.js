// What can happen to compressed chunks while Hypertail is not looking.
import { compressible, createHypertable, day, grid } from './replay.js';

/** `m`, `d` and `t` have a key, `k` has no replica identity, and `f` has identity FULL. Days before 10 are compressed at the start. */
const DAYS = { m: [0, 1, 3, 10], k: [0, 1, 2, 3, 10, 12, 13], f: [0, 1, 10], d: [2, 12, 13], t: [0, 14] };

const tablesOf = (minor) => Object.keys(DAYS).filter((table) => table !== 'f' || minor >= 16);

const REFERENCED = `CREATE TABLE devices (dev int PRIMARY KEY); INSERT INTO devices VALUES (1), (2);
  ALTER TABLE t ADD FOREIGN KEY (dev) REFERENCES devices`;

export const schemaOf = (minor) =>
  tablesOf(minor)
    .map(
      (table) => `
  ${createHypertable(table, { key: 'mdt'.includes(table) })} ${table === 'f' ? 'ALTER TABLE f REPLICA IDENTITY FULL;' : ''}
  ${compressible(table)} ${DAYS[table].map((n) => `INSERT INTO ${table} ${grid(n, n, 2)};`).join(' ')}
  SELECT compress_chunk(c) FROM show_chunks('${table}', older_than => ${day(10)}) c;`,
    )
    .join('')
    .concat(minor >= 16 ? REFERENCED : '');

/** In a statement, `@m2` stands for the chunk of `m` that starts on day 2, and `@2` for the same. */
export async function withChunkNames(database, statement) {
  let sql = statement;
  for (const [placeholder, table, n] of statement.matchAll(/@([a-z]?)(\d+)/g)) {
    const [{ name }] = await database.rows(`SELECT format('%I.%I', chunk_schema, chunk_name) AS name
      FROM timescaledb_information.chunks WHERE hypertable_name = '${table || 'm'}' AND range_start = ${day(n)}`);
    sql = sql.replace(placeholder, `'${name}'`);
  }
  return sql;
}

const late = (table, n, dev = 1) => `INSERT INTO ${table} VALUES (${day(n + 0.5)}, ${dev}, 5)`;
const lateRow = (table, n, dev = 1) => `c public.${table} ${n + 0.5}/${dev}=5`;
const compress = (table, n) => `SELECT compress_chunk(@${table}${n})`;
const decompress = (table, n) => `SELECT decompress_chunk(@${table}${n})`;
const direct = (table, n) =>
  `BEGIN; SET LOCAL timescaledb.enable_direct_compress_insert = on; INSERT INTO ${table} ${grid(n, n, 12, 7)}; COMMIT`;
const directRows = (table, n) => Array.from({ length: 12 }, (_, index) => `c public.${table} ${n}/${index + 1}=7`);
const gap = (kind, table, n) => `${kind} public.${table} ${n}..${n + 1}`;
const marker = (name) => `SELECT pg_logical_emit_message(true, '::timescaledb-${name}', '')`;

/** The policy's own procedure, which recompresses in a subtransaction. Before 2.18 that has no markers. */
const policy = (table) => [
  `SELECT add_compression_policy('${table}', now() - ${day(12)}, initial_start => now() + interval '1 day')`,
  `CALL run_job(${1000 + Object.keys(DAYS).indexOf(table)})`,
];

function moves({ minor }) {
  const schema = minor < 12 ? '_timescaledb_internal' : '_timescaledb_functions';
  const segmentwise = (table, n) => `SELECT ${schema}.recompress_chunk_segmentwise(@${table}${n})`;
  const tables = tablesOf(minor).filter((table) => !'dt'.includes(table));
  return {
    title: 'late rows under a compression policy, and a recompression by hand',
    statements: tables.flatMap((table) => [
      compress(table, 10),
      late(table, 1),
      segmentwise(table, 1),
      ...[0, 10].flatMap((n) => [late(table, n), `INSERT INTO ${table} VALUES (${day(n)}, 3, 5)`]),
      ...policy(table),
      late(table, 10, 2),
    ]),
    events: tables.flatMap((table) => [
      ...[0, 1, 10].map((n) => lateRow(table, n)),
      ...[0, 10].map((n) => `c public.${table} ${n}/3=5`),
      lateRow(table, 10, 2),
    ]),
    gaps: [],
  };
}

function directCompress({ minor, isOwner }) {
  const compaction = minor >= 29 ? [direct('k', 3), 'SELECT _timescaledb_functions.compact_chunk(@k3)'] : [];
  return {
    title: 'direct compress, and the rewriting of its batches',
    statements: [
      ...[direct('k', 2), compress('k', 2), 'CALL _timescaledb_functions.rebuild_columnstore(@k2)'],
      ...[direct('k', 12), direct('f', 0), ...compaction],
      // As owner, these rows are mixed with the older ones before their relation can be published.
      ...[direct('k', 13), compress('k', 13)],
    ],
    events: [
      ...[2, 12, ...(minor >= 29 ? [3] : []), ...(isOwner ? [] : [13])].flatMap((n) => directRows('k', n)),
      ...directRows('f', 0),
    ],
    gaps: isOwner ? [gap('missed_batch_insert', 'k', 13)] : [],
  };
}

function batchDeletes({ minor, isOwner }) {
  return {
    title: 'deletes of whole batches',
    statements: [
      ...[compress('d', 12), compress('d', 13), 'DELETE FROM d WHERE dev = 2', decompress('d', 12)],
      // New rows do not make up for the deleted ones.
      ...[late('d', 13), compress('d', 13)],
    ],
    events: [...(minor >= 29 ? ['d public.d 2/2'] : []), lateRow('d', 13)],
    gaps: [
      ...(minor >= 29 ? [] : [gap('missed_batch_delete', 'd', 2)]),
      gap(isOwner ? 'ambiguous_move' : 'missed_batch_delete', 'd', 12),
      gap('missed_batch_delete', 'd', 13),
    ],
  };
}

function cascade() {
  return {
    title: 'a TRUNCATE that reaches compressed chunks by CASCADE',
    statements: ['TRUNCATE devices CASCADE'],
    events: ['t public.t'],
    gaps: [gap('missed_batch_insert', 't', 0)],
  };
}

function forgeries() {
  return {
    title: 'markers that TimescaleDB did not write',
    statements: [
      `${marker('compression-start')}; ${late('m', 1, 8)}; UPDATE m SET val = 6 WHERE dev = 8`,
      `${marker('decompression-start')}; ${late('m', 3, 9)}; ${marker('decompression-end')}`,
      `${marker('decompression-start')}; ${late('k', 1, 9)}`,
    ],
    events: [lateRow('m', 1, 8), 'u public.m 1.5/8=6'],
    gaps: [gap('ambiguous_move', 'm', 3), gap('ambiguous_move', 'k', 1)],
  };
}

/** The cases for a version, in their order. `events` are those of rows, and `gaps` those that are open after the case. */
export function batchCases(version, level) {
  const facts = { minor: Number(version.split('.')[1]), isOwner: level === 'converging' };
  const cases = [
    moves,
    ...(facts.minor >= 25 ? [directCompress] : []),
    ...(facts.minor >= 17 ? [batchDeletes] : []),
    ...(facts.minor >= 16 ? [forgeries, cascade] : []),
  ].map((make) => make(facts));
  return cases.map((one, index) => ({
    ...one,
    events: one.events.toSorted(),
    gaps: cases
      .slice(0, index + 1)
      .flatMap(({ gaps }) => gaps)
      .sort(),
  }));
}

export const rowEvents = (events) => events.filter((event) => !/^(de)?compression /.test(event)).sort();
