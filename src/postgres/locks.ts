/** Finds out who holds a lock without asking for it: a request that waits makes every later request wait too. */
import { type Queryable, rows } from './sql.ts';

/** The modes that each request conflicts with: https://www.postgresql.org/docs/current/explicit-locking.html */
const CONFLICTS = {
  accessShare: "mode = 'AccessExclusiveLock'",
  shareUpdateExclusive: "mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')",
  accessExclusive: "mode <> 'SIReadLock'",
} as const;

export type LockMode = keyof typeof CONFLICTS;

export interface LockHolder {
  /** Null for a prepared transaction. */
  pid: number | null;
}

export const OTHERS_LOCKS = `pg_locks WHERE pid IS DISTINCT FROM pg_backend_pid()
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

export const describeHolders = (holders: readonly LockHolder[]): string =>
  [...new Set(holders.map(({ pid }) => (pid === null ? 'a prepared transaction' : `process ${pid}`)))].join(', ') ||
  'another session';

/** The sessions that a request for `mode` on each of these relations would wait for. */
export function relationLockHolders(
  db: Queryable,
  relations: readonly number[],
  mode: LockMode,
): Promise<(LockHolder & { relation: number })[]> {
  const sql = `SELECT DISTINCT relation, pid FROM ${OTHERS_LOCKS} AND relation = ANY ($1::oid[]) AND ${CONFLICTS[mode]}`;
  return rows(db, sql, [relations]);
}

/** From PostgreSQL 15, ALTER PUBLICATION locks its publication until the transaction ends. */
export function publicationLockHolders(
  db: Queryable,
  names: readonly string[],
): Promise<(LockHolder & { publication: string })[]> {
  const sql = `SELECT DISTINCT pubname AS publication, pid FROM pg_publication p, ${OTHERS_LOCKS}
    AND classid = 'pg_publication'::regclass AND objid = p.oid AND pubname = ANY ($1) AND mode = 'AccessExclusiveLock'`;
  return rows(db, sql, [names]);
}

/** The sessions that keep others from reading or writing any table in these schemas. */
export function schemaLockHolders(db: Queryable, schemas: readonly string[]): Promise<LockHolder[]> {
  const sql = `SELECT DISTINCT pid FROM pg_class c, pg_namespace n, ${OTHERS_LOCKS} AND granted AND relation = c.oid
    AND n.oid = relnamespace AND nspname = ANY ($1)
    AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')`;
  return rows(db, sql, [schemas]);
}

/** The key of an advisory lock that all instances, commands and triggers on a database share by name. */
export const lockKeySql = (nameSql: string): string => `hashtextextended('hypertail ' || ${nameSql}, 0)`;

/** Takes such a lock until the transaction ends. */
export async function lockByName(db: Queryable, name: string): Promise<void> {
  await db.query(`SELECT pg_advisory_xact_lock(${lockKeySql('$1')})`, [name]);
}

export function namedLockHolders(db: Queryable, name: string): Promise<LockHolder[]> {
  const sql = `SELECT pid FROM ${OTHERS_LOCKS} AND granted AND locktype = 'advisory'
    AND (classid::int8 << 32 | objid::int8) = ${lockKeySql('$1')}`;
  return rows(db, sql, [name]);
}
