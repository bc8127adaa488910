/**
 * The publications into which the event trigger puts new chunks. From PostgreSQL 15, ALTER PUBLICATION locks its
 * publication until the transaction ends, so with only one, every writer that opens a chunk would wait for the others.
 */

import type { Server } from '../../catalog/server.ts';
import { lockKeySql } from '../../postgres/locks.ts';
import { doBlock, literal, type Queryable, rows } from '../../postgres/sql.ts';
import { OPENED_SQL, POOL_COMMENT } from '../../state/comments.ts';
import type { StreamState } from '../../state/schema.ts';
import { createSql } from './create.ts';
import { PUBLICATIONS, type PublicationNames, poolNames } from './names.ts';

export interface PoolPublication {
  name: string;
  /** No transaction that commits before this position uses it, and none that commits after it is older than it. */
  opened: bigint;
}

export type PoolUse = StreamState['pool'];

export async function readPool(db: Queryable, names: PublicationNames): Promise<PoolPublication[]> {
  const sql = `SELECT pubname AS name, ${OPENED_SQL} AS opened FROM pg_publication p WHERE pubname = ANY ($1) ORDER BY 1`;
  const found = await rows<{ name: string; opened: string | null }>(db, sql, [poolNames(names)]);
  return found.flatMap(({ name, opened }) => (opened === null ? [] : [{ name, opened: BigInt(opened) }]));
}

export const createPoolSql = (server: Server, names: PublicationNames, exists: (name: string) => boolean): string[] =>
  PUBLICATIONS.flatMap((which) =>
    names.pool[which].filter((name) => !exists(name)).map((name) => createSql(server, name, which)),
  );

/** Lets the trigger use the new publications. The transactions that are older than they are must have ended. */
export const openPoolSql = (names: PublicationNames): string =>
  doBlock(`
DECLARE
  name text;
  comment text := format(${literal(POOL_COMMENT)}, pg_current_wal_insert_lsn() - '0/0');
BEGIN
  FOR name IN SELECT pubname FROM pg_publication p
    WHERE pubname = ANY (${namesSql(poolNames(names))}) AND ${OPENED_SQL} IS NULL
  LOOP
    EXECUTE format('COMMENT ON PUBLICATION %I IS %L', name, comment);
  END LOOP;
END
`);

/** The advisory lock of a transaction that is using the publication. `name` is SQL. */
export const poolLockSql = (name: string): string => lockKeySql(`'pool ' || ${name}`);

/** Before PostgreSQL 15, DROP PUBLICATION does not wait for a transaction that has added a table, and orphans its row. */
export async function lockPool(db: Queryable, names: PublicationNames): Promise<void> {
  await db.query(`SELECT pg_advisory_xact_lock(${poolLockSql('name')}) FROM unnest($1::text[]) name`, [
    poolNames(names),
  ]);
}

export const namesSql = (names: readonly string[]): string => `ARRAY[${names.map(literal).join(', ')}]::name[]`;

export const reads = (use: PoolUse, { opened }: Pick<PoolPublication, 'opened'>): boolean =>
  use.some((entry) => entry.opened === opened);

/** `use` with all of `pool`. A slot that is younger than the pool reads it from its first position. */
export function withPool(use: PoolUse, pool: readonly PoolPublication[], slotIsYounger = false): PoolUse {
  const added = new Set(pool.filter((publication) => !reads(use, publication)).map(({ opened }) => opened));
  return [...use, ...[...added].map((opened) => ({ opened, from: slotIsYounger ? 0n : opened }))];
}
