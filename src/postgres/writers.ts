import { setTimeout as sleep } from 'node:timers/promises';
import { parseLsn } from '../change/lsn.ts';
import { type LockHolder, OTHERS_LOCKS } from './locks.ts';
import { doBlock, one, type Queryable, rows } from './sql.ts';

/** The prefix of Hypertail's own logical messages, which are never events. */
export const OWN_PREFIX = '::hypertail';

const WRITERS = `SELECT DISTINCT virtualtransaction AS id, pid FROM ${OTHERS_LOCKS} AND granted AND locktype = 'relation'
  AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'ShareUpdateExclusiveLock', 'SIReadLock')`;

export interface Writer extends LockHolder {
  id: string;
}

/** What `waitForWriters` does for all relations, as a statement. */
export const WAIT_FOR_WRITERS_SQL = doBlock(`
DECLARE
  older text[] := ARRAY(SELECT id FROM (${WRITERS}) AS writers);
BEGIN
  WHILE older <> '{}' AND EXISTS (SELECT FROM (${WRITERS}) AS writers WHERE id = ANY (older) OR pid IS NULL) LOOP
    PERFORM pg_sleep(0.1);
  END LOOP;
END
`);

/** The open transactions that may have written to these relations, or with null to any. */
export const openWriters = (db: Queryable, relations: readonly number[] | null): Promise<Writer[]> =>
  rows<Writer>(db, `${WRITERS} AND ($1::oid[] IS NULL OR relation = ANY ($1))`, [relations]);

/** Those of `writers` that are still open. A transaction that has been prepared keeps its locks under a new name. */
export async function stillOpen(
  db: Queryable,
  relations: readonly number[] | null,
  writers: readonly Writer[],
): Promise<Writer[]> {
  if (writers.length === 0) return [];
  const open = await openWriters(db, relations);
  return open.filter(({ id, pid }) => pid === null || writers.some((writer) => writer.id === id));
}

/** Waits for the writers that are open now, and calls `onSlow` once if that takes long. */
export async function waitForWriters(
  db: Queryable,
  relations: readonly number[] | null,
  { signal, onSlow }: { signal?: AbortSignal | undefined; onSlow(writers: readonly Writer[]): void },
): Promise<void> {
  let writers = await openWriters(db, relations);
  for (let round = 1; writers.length > 0; round++) {
    await sleep(Math.min(5 * round, 200), undefined, { signal });
    writers = await stillOpen(db, relations, writers);
    if (round === 30) onSlow(writers);
  }
}

/** A position after every commit so far, which the stream is sure to reach promptly: its own commit flushes it. */
export async function markPosition(db: Queryable, token = ''): Promise<bigint> {
  const sql = 'SELECT pg_logical_emit_message(true, $1, $2::text) AS lsn';
  return parseLsn((await one<{ lsn: string }>(db, sql, [OWN_PREFIX, token])).lsn);
}

export const walPosition = async (db: Queryable): Promise<bigint> =>
  parseLsn((await one<{ lsn: string }>(db, 'SELECT pg_current_wal_lsn() AS lsn')).lsn);
