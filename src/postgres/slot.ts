import { formatLsn, parseLsn } from '../change/lsn.ts';
import type { Lineage } from './replication.ts';
import { identifier, literal, one, type Queryable, rows } from './sql.ts';

export interface Slot {
  name: string;
  plugin: string | null;
  database: string | null;
  activePid: number | null;
  /** Why it can no longer be read; null while it can. */
  invalid: string | null;
  /** Null while it is being created. */
  confirmed: bigint | null;
  lagBytes: number | null;
  retainedWalBytes: number | null;
  failover: boolean;
}

// Columns that older servers lack are read through JSON.
const SLOT = `
  SELECT slot_name AS name, plugin, database, active_pid AS "activePid", confirmed_flush_lsn AS confirmed,
    coalesce(to_jsonb(s) ->> 'invalidation_reason', CASE WHEN wal_status = 'lost' THEN 'wal_removed' END) AS invalid,
    (head - confirmed_flush_lsn)::float8 AS "lagBytes", (head - restart_lsn)::float8 AS "retainedWalBytes",
    coalesce((to_jsonb(s) ->> 'failover')::bool, false) AS failover
  FROM pg_replication_slots s,
    (SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END) AS wal (head)
  WHERE slot_name = $1`;

export async function readSlot(db: Queryable, name: string): Promise<Slot | null> {
  const [row] = await rows<Omit<Slot, 'confirmed'> & { confirmed: string | null }>(db, SLOT, [name]);
  return row ? { ...row, confirmed: row.confirmed === null ? null : parseLsn(row.confirmed) } : null;
}

/** Waits for the transactions that are open. It takes no parameters, so a replication connection can run it. */
export async function createSlot(
  db: Queryable,
  name: string,
  { temporary, failover }: { temporary: boolean; failover: boolean },
): Promise<void> {
  await db.query(
    temporary
      ? `CREATE_REPLICATION_SLOT ${identifier(name)} TEMPORARY LOGICAL pgoutput NOEXPORT_SNAPSHOT`
      : slotSql(name, failover),
  );
}

const slotSql = (name: string, failover: boolean): string =>
  `SELECT pg_create_logical_replication_slot(${literal(name)}, 'pgoutput'${failover ? ', failover => true' : ''})`;

/** Passes over the changes before a position. It takes no parameters either. */
export async function advanceSlot(db: Queryable, name: string, lsn: bigint): Promise<void> {
  await db.query(`SELECT pg_replication_slot_advance(${literal(name)}, ${literal(formatLsn(lsn))})`);
}

export async function dropSlot(db: Queryable, name: string): Promise<void> {
  await db.query('SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1', [name]);
}

const LINEAGE = `
  SELECT system_identifier::text AS "systemId", timeline_id AS timeline FROM pg_control_system(), pg_control_checkpoint()`;

/** For a command that has no replication connection to ask. */
export const readLineage = (db: Queryable): Promise<Lineage> => one<Lineage>(db, LINEAGE);
