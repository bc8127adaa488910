import { one, type Queryable } from '../postgres/sql.ts';
import { CATALOG_SCHEMA } from './server.ts';

/** A chunk that is made and removed between two polls leaves one trace: the ids that it took from the catalog's sequences. */

/** The latest ids that TimescaleDB has given out. */
export interface LatestIds {
  chunk: number;
  slice: number;
}

/** Unlike the sequence itself, this view does not fail for a role that may not read it. */
const latest = (table: string) => `(SELECT coalesce(max(last_value), 0)::int FROM pg_sequences
  WHERE schemaname = '${CATALOG_SCHEMA}' AND sequencename = '${table}_id_seq')`;

const lacksIds = (table: string, after: string) =>
  `${latest(table)} - ${after} > (SELECT count(*) FROM ${CATALOG_SCHEMA}.${table} WHERE id > ${after})`;

/** Compression takes ids of chunks too, and a merge those of slices. Only a chunk of rows takes both. */
const SQL = `
  SELECT ${latest('chunk')} AS chunk, ${latest('dimension_slice')} AS slice,
    coalesce(${lacksIds('chunk', '$1::int')} AND ${lacksIds('dimension_slice', '$2::int')}, false) AS "hadUnseenChunks"`;

export async function readChunkIds(db: Queryable, since: LatestIds | undefined) {
  const values = [since?.chunk ?? null, since?.slice ?? null];
  const { hadUnseenChunks, ...latestIds } = await one<LatestIds & { hadUnseenChunks: boolean }>(db, SQL, values);
  return { latestIds, hadUnseenChunks };
}
