import { bounds, COLUMNS, compression, HYPERTABLES, KEY } from './operations/operation.js';

const PARTITION_DAYS = [0, 1, 2, 3, 4];

/**
 * The statements that make an empty table of a sequence's `kind`, with its `key`: 'primary', 'none', 'full' for identity
 * FULL without a key, 'primary-full' for both, or 'index' for a unique index as the identity.
 */
export function createTable({ kind, key, compressible, id }, table) {
  const isPartitioned = kind === 'partitioned';
  const name = table.split('.')[1];
  const partitions = isPartitioned ? PARTITION_DAYS.map((n) => `${table}_${id}_day${n}`) : [];
  const space = kind === 'space' ? ", 'dev', 2" : '';
  // TimescaleDB before 2.12 refuses a replica identity, and the table then goes on without one.
  const identity = (relation, what) => ({ optional: `ALTER TABLE ${relation} REPLICA IDENTITY ${what}` });
  return [
    `CREATE TABLE ${table} (${COLUMNS}${key.startsWith('primary') ? `, PRIMARY KEY ${KEY}` : ''})${isPartitioned ? ' PARTITION BY RANGE (ts)' : ''}`,
    partitions.map((partition, n) => `CREATE TABLE ${partition} PARTITION OF ${table} ${bounds(n)}`),
    HYPERTABLES.includes(kind)
      ? `SELECT create_hypertable('${table}', 'ts'${space}, chunk_time_interval => interval '1 day')`
      : [],
    key.endsWith('full') ? [table, ...partitions].map((relation) => identity(relation, 'FULL')) : [],
    key === 'index'
      ? [`CREATE UNIQUE INDEX ${name}_${id}_key ON ${table} ${KEY}`, identity(table, `USING INDEX ${name}_${id}_key`)]
      : [],
    compressible ? compression(table) : [],
  ].flat();
}

/** Whether PostgreSQL can send the updates and deletes of the relation `c` of pg_class. */
export const HAS_IDENTITY = `(c.relreplident = 'f' OR EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indimmediate
  AND CASE c.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END))`;

/** Chunks, and the relations that hold their batches, can be in a selected schema without being tables of their own. */
const SELECTED = `
  SELECT format('%s.%s', nspname, relname) AS name, relkind = 'r' AND h.id IS NULL AS plain, relkind = 'v' AS view,
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '') AS columns
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  LEFT JOIN _timescaledb_catalog.hypertable h ON (schema_name, table_name) = (nspname, relname)
  WHERE nspname ~ '^s[0-9]' AND relkind IN ('r', 'p', 'v') AND NOT relispartition AND NOT EXISTS (
    SELECT FROM pg_inherits JOIN _timescaledb_catalog.hypertable p ON inhparent = to_regclass(format('%I.%I', p.schema_name, p.table_name))
    WHERE inhrelid = c.oid)
    AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = '_ts_meta_count')`;

/** What every selected table holds, as a map from its name to `{ columns, isAggregate, rows }`. */
export async function readTables(database) {
  const tables = new Map();
  for (const { name, plain, view, columns } of await database.rows(SELECTED)) {
    const rows = await database.rows(`SELECT to_jsonb(t) AS row FROM ${plain ? 'ONLY' : ''} ${name} t`);
    tables.set(name, { columns, isAggregate: view, rows: rows.map(({ row }) => row) });
  }
  return tables;
}
