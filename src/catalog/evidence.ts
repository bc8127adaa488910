/** Questions to the live catalog about how a chunk came to be as it is. */
import { one, type Queryable, qualified, rows } from '../postgres/sql.ts';
import { BATCH_COUNT_COLUMN } from './catalog-rows.ts';
import { chunkRelationSql, chunkSlicesSql, type LiveChunk } from './inventory.ts';
import { CATALOG_SCHEMA, type Server } from './server.ts';

/** The status of each of these chunks whose catalog row was last changed by this transaction. */
export async function statusSetBy(db: Queryable, xid: number, chunks: readonly number[]): Promise<Map<number, number>> {
  const sql = `SELECT id, status FROM ${CATALOG_SCHEMA}.chunk WHERE id = ANY ($1) AND xmin = $2::xid`;
  const found = await rows<{ id: number; status: number }>(db, sql, [chunks, xid]);
  return new Map(found.map(({ id, status }) => [id, status]));
}

export interface Split {
  /** The chunk that the rows came from. */
  parent: number;
  xid: number;
}

/** Which of these chunks were split off an older one: the transaction that made them also shortened their neighbour. */
export async function splitsOf(db: Queryable, server: Server, chunks: readonly number[]): Promise<Map<number, Split>> {
  const made = `
    SELECT c.oid, s.dimension_id, s.range_start, s.range_end, s.xmin AS sliced, i.xmin AS made
    FROM ${CATALOG_SCHEMA}.chunk k ${chunkRelationSql(server)} ${chunkSlicesSql(server)}
    JOIN pg_inherits i ON i.inhrelid = c.oid`;
  const sql = `
    SELECT born.oid, parent.oid AS parent, born.made::text::int8::float8 AS xid FROM (${made}) born
    JOIN (${made}) parent ON parent.dimension_id = born.dimension_id AND parent.range_end = born.range_start
    WHERE born.oid = ANY ($1::oid[]) AND parent.sliced = born.made AND NOT parent.made = born.made`;
  const found = await rows<Split & { oid: number }>(db, sql, [chunks]);
  return new Map(found.map(({ oid, parent, xid }) => [oid, { parent, xid }]));
}

export interface BatchCensus {
  /** Rows when the chunk was compressed; null when `compress_chunk` did not make its batches. */
  recorded: number | null;
  inBatches: number;
  /** Uncompressed rows, counted no further than is needed to explain a shortfall. */
  loose: number;
}

export async function countBatches(db: Queryable, chunk: LiveChunk, compressed: string): Promise<BatchCensus> {
  return one<BatchCensus>(
    db,
    `SELECT recorded::float8, batched::float8 AS "inBatches",
      (SELECT count(*) FROM (SELECT FROM ONLY ${qualified(chunk)} LIMIT greatest(recorded - batched, 1)) r)::float8 AS loose
    FROM (SELECT coalesce(sum(${BATCH_COUNT_COLUMN}), 0) AS batched FROM ${compressed}) b
    LEFT JOIN (SELECT nullif(numrows_pre_compression, 0) AS recorded FROM ${CATALOG_SCHEMA}.compression_chunk_size
      WHERE chunk_id = $1) s ON true`,
    [chunk.id],
  );
}
