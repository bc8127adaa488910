/**
 * From 2.28 TimescaleDB marks its chunk table as a user catalog table, and the update to 2.29 drops that table.
 * PostgreSQL cannot decode a change to such a table once it is gone, so the update's own transaction stops every slot.
 * That transaction has no row of the user's, and is passed over here, once the checks below point to it.
 */

import { formatLsn, parseLsn } from '../change/lsn.ts';
import { EXIT, HypertailError, messageOf } from '../errors.ts';
import { identifier, literal, one, type Queryable } from '../postgres/sql.ts';
import { CATALOG_SCHEMA, type Server } from './server.ts';

/** The oid of the dropped table that the server could not decode a change to; null for any other failure. */
export function undecodableTable(error: unknown): number | null {
  const oid = /could not find pg_class entry for (\d+)/.exec(messageOf(error))?.[1];
  return oid ? Number(oid) : null;
}

const UNKNOWN_CHUNK_TABLE = 0;

/** The oids on record, with the one that the table of chunks has now. */
export const withChunkTable = (oids: readonly number[], isAdopted: boolean, { chunkTable }: Server): number[] => [
  ...new Set([...oids, ...(isAdopted ? [UNKNOWN_CHUNK_TABLE] : []), ...(chunkTable ? [chunkTable] : [])]),
];

/**
 * An update from before 2.26 rebuilds the table twice, so the one that fails was never seen: its oid lies between a
 * `noted` one and the `current`. Another tool's slot can be older than anything that is on record.
 */
export const mayBeChunkTable = (oid: number | null, noted: readonly number[], current: number | null): boolean =>
  oid !== null &&
  noted.some((former) => former === oid || former === UNKNOWN_CHUNK_TABLE || (former < oid && oid < (current ?? 0)));

const cannotDecode = (lsn: bigint): HypertailError =>
  new HypertailError(
    `PostgreSQL can no longer decode the changes after ${formatLsn(lsn)}: they touch a catalog table that has been dropped since, as by an update of TimescaleDB`,
    {
      remedy: 'Drop the slot and set postgresql.replicationslot.onloss = "snapshot" to start afresh.',
      exitCode: EXIT.slotLost,
    },
  );

/** Past the header of a WAL page, and short of the end of any commit record that changes the catalog. */
const INTO_THE_COMMIT_BYTES = 48n;

const lsnSql = (lsn: bigint) => literal(formatLsn(lsn));

const UPDATE_XID = `(SELECT xmin FROM pg_type WHERE typrelid = '${CATALOG_SCHEMA}.chunk'::regclass)`;

const advanceSql = (slot: string, lsn: bigint) => `
  SELECT pg_replication_slot_advance(slot_name, ${lsnSql(lsn)}) FROM pg_replication_slots
  WHERE slot_name = ${literal(slot)} AND confirmed_flush_lsn < ${lsnSql(lsn)}`;

const updateIsPastSql = (slot: string) =>
  `SELECT FROM pg_replication_slots WHERE slot_name = ${literal(slot)} AND age(catalog_xmin) < age(${UPDATE_XID})`;

const peekSql = (slot: string, options: string, upTo: bigint) =>
  `SELECT FROM pg_logical_slot_peek_binary_changes(${literal(slot)}, ${lsnSql(upTo)}, 1, ${options}) LIMIT 1`;

/** A large transaction is streamed while it is open, and then even an empty one ends with a `c` and its id. */
const updateCommitsLaterSql = (slot: string, options: string) => `
  SELECT FROM pg_logical_slot_peek_binary_changes(${literal(slot)}, NULL, NULL, ${options}, 'streaming', 'on')
  WHERE substr(data, 1, 5) = 'c' || xidsend(${UPDATE_XID})`;

/**
 * Resolves to where the stream can start: `from` itself while there is something to deliver before the update.
 *
 * It leaves a setting and a temporary slot in the session, so `db` is a replication connection of its own, which no
 * pooler shares. Statements on such a connection take no parameters.
 */
export async function pastExtensionUpdate(
  db: Queryable,
  slot: string,
  names: readonly string[],
  from: bigint,
  isChunkTable: boolean,
): Promise<bigint> {
  const publications = literal(names.map(identifier).join());
  const options = `'publication_names', ${publications}, 'messages', 'true', 'proto_version', '2'`;
  /** Resolves to the number of rows, or to null if decoding met the dropped table. */
  const decode = (sql: string) =>
    db.query(sql).then(
      ({ rows }) => rows.length,
      (error) => (undecodableTable(error) === null ? Promise.reject(error) : null),
    );
  const failsBy = async (lsn: bigint) => (await decode(peekSql(slot, options, lsn))) === null;
  await db.query(advanceSql(slot, from));
  let [good, bad] = [from, parseLsn((await one<{ lsn: string }>(db, 'SELECT pg_current_wal_flush_lsn() AS lsn')).lsn)];
  if (!(await failsBy(bad))) return from;
  if (!isChunkTable) throw cannotDecode(from);
  while (bad - good > 1n) {
    const middle = (good + bad) / 2n;
    if (await failsBy(middle)) bad = middle;
    else good = middle;
  }

  const past = good + INTO_THE_COMMIT_BYTES;
  const copy = `hypertail_probe_${past}`;
  await db.query("SET logical_decoding_work_mem = '64kB'");
  await db.query(`SELECT pg_copy_logical_replication_slot(${literal(slot)}, ${literal(copy)}, true)`);
  await db.query(advanceSql(copy, good));
  if ((await db.query(updateIsPastSql(copy))).rowCount) throw cannotDecode(good);
  await db.query(advanceSql(copy, past));
  if ((await decode(updateCommitsLaterSql(copy, options))) !== 0) throw cannotDecode(good);
  return past;
}
