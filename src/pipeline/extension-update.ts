/**
 * From 2.28 TimescaleDB marks its chunk table as a user catalog table, and the update to 2.29 drops that table.
 * PostgreSQL cannot decode a change to such a table once it is gone, so the update's own transaction stops every slot.
 * That transaction has no row of the user's, and is passed over here, once the checks below point to it.
 */
import { UNKNOWN_CHUNK_TABLE } from '../capture/notes.ts';
import type { PublicationNames } from '../capture/publishing/names.ts';
import { CATALOG_SCHEMA } from '../catalog/server.ts';
import { EXIT, HypertailError, messageOf } from '../errors.ts';
import { formatLsn, parseLsn } from '../postgres/lsn.ts';
import { identifier, one, type Queryable } from '../postgres/sql.ts';

/** The oid of the dropped table that the server could not decode a change to; null for any other failure. */
export function undecodableTable(error: unknown): number | null {
  const oid = /could not find pg_class entry for (\d+)/.exec(messageOf(error))?.[1];
  return oid ? Number(oid) : null;
}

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

const OPTIONS = "'publication_names', $2, 'messages', 'true', 'proto_version', '2'";

const PEEK = `SELECT FROM pg_logical_slot_peek_binary_changes($1, $3, 1, ${OPTIONS}) LIMIT 1`;

const ADVANCE = `
  SELECT pg_replication_slot_advance(slot_name, $2) FROM pg_replication_slots
  WHERE slot_name = $1 AND confirmed_flush_lsn < $2`;

const UPDATE_XID = `(SELECT xmin FROM pg_type WHERE typrelid = '${CATALOG_SCHEMA}.chunk'::regclass)`;

const UPDATE_IS_PAST = `SELECT FROM pg_replication_slots WHERE slot_name = $1 AND age(catalog_xmin) < age(${UPDATE_XID})`;

/** A large transaction is streamed while it is open, and then even an empty one ends with a `c` and its id. */
const UPDATE_COMMITS_LATER = `
  SELECT FROM pg_logical_slot_peek_binary_changes($1, NULL, NULL, ${OPTIONS}, 'streaming', 'on')
  WHERE substr(data, 1, 5) = 'c' || xidsend(${UPDATE_XID})`;

/** Resolves to where the stream can start: `from` itself while there is something to deliver before the update. */
export async function pastExtensionUpdate(
  db: Queryable,
  slot: string,
  { main, inserts }: PublicationNames,
  from: bigint,
  isChunkTable: boolean,
): Promise<bigint> {
  const publications = [main, inserts].map(identifier).join();
  const fails = (sql: string, values: unknown[]) =>
    db.query(sql, values).then(
      ({ rowCount }) => sql === UPDATE_COMMITS_LATER && Boolean(rowCount),
      (error) => undecodableTable(error) !== null || Promise.reject(error),
    );
  const failsBy = (lsn: bigint) => fails(PEEK, [slot, publications, formatLsn(lsn)]);
  await db.query(ADVANCE, [slot, formatLsn(from)]);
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
  await db.query('SELECT pg_copy_logical_replication_slot($1, $2, true)', [slot, copy]);
  await db.query(ADVANCE, [copy, formatLsn(good)]);
  if ((await db.query(UPDATE_IS_PAST, [copy])).rowCount) throw cannotDecode(good);
  await db.query(ADVANCE, [copy, formatLsn(past)]);
  if (await fails(UPDATE_COMMITS_LATER, [copy, publications])) throw cannotDecode(good);
  return past;
}
