/** Questions to the live catalog about how a chunk came to be as it is. */
import { lostRace } from '../postgres/errors.ts';
import { relationLockHolders } from '../postgres/locks.ts';
import { type Queryable, rows } from '../postgres/sql.ts';

/** Whether a relation exists and is no table's child. */
export async function standsAlone(db: Queryable, oid: number): Promise<boolean> {
  const sql = 'SELECT FROM pg_class WHERE oid = $1 AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $1)';
  return Boolean((await db.query(sql, [oid])).rowCount);
}

/** Whether a detached chunk may have been detached after the transaction `xid` wrote to it. That changes every column. */
export async function mayBeDetachedAfter(db: Queryable, oid: number, xid: number): Promise<boolean> {
  const sql =
    'SELECT FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped AND age(xmin) > age($2::xid)';
  return !(await db.query(sql, [oid, xid])).rowCount;
}

/** Whether each of these plain tables has any storage. One that is locked is left out. `db` must not retry. */
export async function holdsRows(db: Queryable, tables: readonly number[]): Promise<Map<number, boolean>> {
  if (tables.length === 0) return new Map();
  const locked = new Set((await relationLockHolders(db, tables, 'accessShare')).map(({ relation }) => relation));
  const sql =
    "SELECT oid, pg_relation_size(oid) > 0 AS holds FROM pg_class WHERE oid = ANY ($1::oid[]) AND relkind = 'r'";
  const found = await rows<{ oid: number; holds: boolean }>(db, sql, [tables.filter((oid) => !locked.has(oid))]).catch(
    (error) => (lostRace(error) ? [] : Promise.reject(error)),
  );
  return new Map(found.map(({ oid, holds }) => [oid, holds]));
}

const RETYPED = `
  SELECT name FROM unnest($1::text[]) AS name WHERE NOT EXISTS (
    SELECT FROM pg_attribute WHERE attrelid = ANY ($2::oid[]) AND attname = name AND age(xmin) >= age($3::xid))`;

/**
 * Those of these columns that may have had another type when `xid` wrote or deleted a batch. Expanding a batch as the
 * wrong type could crash the server. `relations` are the table's root and the batches' relation.
 */
export async function possiblyRetyped(
  db: Queryable,
  columns: readonly string[],
  relations: readonly number[],
  xid: number,
): Promise<string[]> {
  return (await rows<{ name: string }>(db, RETYPED, [columns, relations, xid])).map(({ name }) => name);
}
