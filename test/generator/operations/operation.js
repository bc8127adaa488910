// The words in which operations are written.

export const HYPERTABLES = ['hypertable', 'space'];
export const KINDS = [...HYPERTABLES, 'partitioned', 'plain'];
export const KEYLESS = ['none', 'full'];
export const KEYED = ['primary', 'primary-full'];
export const COLUMNS = 'ts timestamptz NOT NULL, dev int NOT NULL, id int NOT NULL, val int';
export const KEY = '(dev, id, ts)';

/** The day that the spare table's rows are on. No other operation writes there. */
export const SPARE_DAY = 9;

export const dayText = (n) => new Date(Date.UTC(2024, 0, 1) + n * 86_400_000).toISOString().replace(':00.000', ':00');
export const day = (n) => `timestamptz '${dayText(n)}'`;
export const onDay = (n) => `ts >= ${day(n)} AND ts < ${day(n + 1)}`;
export const bounds = (n) => `FOR VALUES FROM ('${dayText(n)}') TO ('${dayText(n + 1)}')`;

/** `count` rows of three devices on day `n`, with ids from `id`. */
export const rows = (n, id, count = 4) =>
  `SELECT ${day(n)} + i * 5 % 24 * interval '1 h', 1 + i % 3, ${id} + i, i FROM generate_series(0, ${count - 1}) i`;

export const insert = (table, source) => `INSERT INTO ${table} (ts, dev, id, val) ${source}`;

/** A query whose columns later statements use as `:name` or `:'name'`, as after psql's \gset. No row ends the step. */
export const find = (query) => ({ find: query });

/** The chunk or partition that holds a row of day `n`, or of the nearest day that has one. */
export const findChunk = ({ table, n, dev }) =>
  find(`SELECT tableoid::regclass AS chunk FROM ${table} ORDER BY ts < ${day(n)}, ts::date, dev <> ${dev} LIMIT 1`);

/** PostgreSQL accepts any name with a dot as a setting, so the statement alone would not show that a version lacks it. */
export const withSetting = (name, value, statements) => [
  find(`SELECT name FROM pg_settings WHERE name = 'timescaledb.${name}'`),
  `SET timescaledb.${name} = ${value}`,
  ...statements,
  `RESET timescaledb.${name}`,
];

export const compression = (table, segmentBy = 'dev') =>
  `ALTER TABLE ${table} SET (timescaledb.compress, timescaledb.compress_segmentby = '${segmentBy}', timescaledb.compress_orderby = 'ts, id')`;

/** A value that changes when a table's chunks are made, dropped, rewritten or given another status. */
export const storage = ({ table }) => `
  SELECT string_agg(concat_ws(' ', r.oid, r.relfilenode, c.xmin), ',' ORDER BY r.oid)
  FROM show_chunks('${table}') s JOIN pg_class r ON r.oid = s
  LEFT JOIN _timescaledb_catalog.chunk c ON r.relname = coalesce(to_jsonb(c) ->> 'table_name', split_part(to_jsonb(c) ->> 'relid', '.', 2))`;

/**
 * Makes operations from `{ name: statements }` or `{ name: [traits, statements] }`, where `statements` is a function of
 * the step's context. The traits, of which `shared` has the defaults:
 *
 * - `on`, `keys`: the kinds of table and of key that it is drawn for. `weight`: how often.
 * - `prefers`: what the table is like in the sequences that feature it, because other tables often refuse it.
 * - `exact`: Hypertail promises the right events for it, without a gap.
 * - `narrow`: it may give a gap, but only on the range of a hypertable's chunk.
 * - `endsSpare`: the spare table becomes part of another, which may give a gap under the spare's own name.
 * - `changes`: it updates or deletes rows, so it is left out while the table has never had a replica identity.
 * - `full`: it needs the full edition. `alone`: it cannot be part of a longer transaction.
 * - `needs`: 'spare' or 'aggregate', a second relation that the sequence then starts with.
 * - `attaches`, `dropsOneChunk`, `splits`, `deletesBatches`, `keepsBatches`, `compressesAggregate`: what limits that
 *   promise; see `isPromisedExact`.
 * - `onlyByName`: it is drawn only when `--only` names it.
 * - `watch`: a query whose answer has to change for the operation to count as having had an effect.
 */
export function operations(group, shared, definitions) {
  return Object.entries(definitions).map(([name, definition]) => {
    const [traits, statements] = Array.isArray(definition) ? definition : [{}, definition];
    return { name, group, on: KINDS, weight: 1, prefers: {}, ...shared, ...traits, statements };
  });
}
