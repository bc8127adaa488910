/** Makes sure that the slot is the one that was streamed before, or a new one by the user's choice. */
import { ensurePublications, findPublications, waitForOlderWriters } from '../capture/publications/create.ts';
import { readPool, withPool } from '../capture/publications/pool.ts';
import { withChunkTable } from '../catalog/extension-update.ts';
import { formatLsn, parseLsn } from '../change/lsn.ts';
import type { Config } from '../config/schema.ts';
import { EXIT, HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import { describeHolders } from '../postgres/locks.ts';
import type { Lineage } from '../postgres/replication.ts';
import { advanceSlot, createSlot, dropSlot } from '../postgres/slot.ts';
import { one, type Queryable } from '../postgres/sql.ts';
import { markPosition, openWriters } from '../postgres/writers.ts';
import { currentOffset, type SlotState } from '../state/store.ts';
import type { SourceConnection } from './connection.ts';
import { unreadElsewhere } from './unread.ts';

type SourceConfig = Config['postgresql'];

/** The cluster at the configured address. */
export interface ClusterIdentity extends Lineage {
  /** The cluster that this process has streamed from. */
  streamedFrom: string | null;
}

/** Why the stream cannot go on where it was; null if it can. */
function lossOf(name: string, state: SlotState, { systemId, timeline, streamedFrom }: ClusterIdentity): string | null {
  const { slot, stream, offset } = state;
  if (stream?.origin === 'lost') return null;
  const replaced = [streamedFrom, stream ? stream.systemId : offset?.systemId].some(
    (known) => known && known !== systemId,
  );
  if (replaced) return `The slot ${name} was streamed from another cluster than the one at this address`;
  if (slot?.invalid) return `The server has invalidated the slot ${name} (${slot.invalid})`;
  if (!slot) return streamedFrom || stream?.systemId || offset ? `The slot ${name} has been dropped` : null;
  const stored = stream ? currentOffset(state) : offset;
  // A promotion can undo the last writes to the state table, and keep the slot's position.
  const known = stream?.stoppedAt ?? (stored?.timeline === timeline ? stored.position : null);
  if (slot.activePid !== null || !known || !slot.confirmed || slot.confirmed <= known) return null;
  return `The slot ${name} has been made again or advanced: it is at ${formatLsn(slot.confirmed)}, but the stream was at ${formatLsn(known)}`;
}

const refusal = (problem: string, remedy: string, exitCode: number = EXIT.replication) =>
  new HypertailError(problem, { remedy, exitCode });

const GO_ON =
  'postgresql.replicationslot.onloss to "snapshot" to start afresh, or to "continue" to go on without them.';

/** Why a valid slot's unread changes cannot be read with the configured publication, and how they could; or null. */
async function unreadLoss(connection: SourceConnection, { timeout }: SourceConfig, { slot, stream }: SlotState) {
  const { database, names } = connection;
  if (!slot || slot.invalid) return null;
  // Once it has been streamed, only a publication that has been dropped since can be younger than the slot.
  const isKnown = stream?.systemId && (stream.origin === null || stream.origin === 'fresh');
  if (isKnown && (await findPublications(database, [names.configured])).size > 0) return null;
  const others = await unreadElsewhere(connection, slot, timeout * 1000);
  if (!others) return null;
  const problem = `The slot ${slot.name} ${slot.activePid ? 'is in use, and may have' : 'has'} unread changes that the publication ${names.configured} does not carry`;
  if (isKnown) return { problem: `${problem}, because it has been dropped`, remedy: `Set ${GO_ON}` };
  const candidates = others.length > 0 ? ` (${others.join(' or ')})` : '';
  return {
    problem,
    remedy: `Set postgresql.publication.name to the publication that the slot was read with${candidates}, or set ${GO_ON}`,
  };
}

/** Throws unless the slot's position is where the stream may go on. `loss` is a loss that the configuration accepts. */
async function checkPosition(
  { server, store }: SourceConnection,
  { name: configured, onloss, create }: SourceConfig['replicationslot'],
  identity: ClusterIdentity,
): Promise<SlotState & { loss: string | null }> {
  const state = await store.readSlot();
  const { slot } = state;
  const name = store.slot;
  if (slot && (slot.plugin !== 'pgoutput' || slot.database !== server.database)) {
    const what = slot.plugin ? `for ${slot.plugin} on the database ${slot.database}` : 'a physical slot';
    throw refusal(`The slot ${name} is ${what}`, 'Choose another postgresql.replicationslot.name.');
  }
  const loss = lossOf(name, state, identity);
  if (loss && onloss === 'stop') {
    const way = configured
      ? 'Check the address, or set'
      : 'Set postgresql.replicationslot.name, so that the slot outlasts a connection, or set';
    throw refusal(`${loss}, so changes have been missed`, `${way} ${GO_ON}`, EXIT.slotLost);
  }
  if ((!slot || slot.invalid) && !create) {
    throw refusal(
      `There is no usable slot ${name}`,
      'Run `hypertail setup --apply`, or set postgresql.replicationslot.create = true.',
    );
  }
  return { ...state, loss };
}

/** Throws when `run` would not take or make the slot. `unread` is an accepted loss of the slot's unread changes. */
export async function checkSlot(connection: SourceConnection, config: SourceConfig, identity: ClusterIdentity) {
  const state = await checkPosition(connection, config.replicationslot, identity);
  const unread = await unreadLoss(connection, config, state);
  if (unread && config.replicationslot.onloss === 'stop') throw refusal(unread.problem, unread.remedy);
  return { slot: state.slot, loss: state.loss ?? unread?.problem ?? null, unread: unread?.problem ?? null };
}

const walHead = async (db: Queryable) =>
  parseLsn((await one<{ lsn: string }>(db, 'SELECT pg_current_wal_insert_lsn() AS lsn')).lsn);

/** A dump restores the stored positions with the publications, into a cluster in whose WAL they mean nothing. */
const isRestored = ({ slots }: SlotState['shared'], { systemId }: Lineage) =>
  slots.some((slot) => slot.systemId) && !slots.some((slot) => slot.systemId === systemId);

/** Makes the publications for a slot that `checkSlot` has accepted. Resolves to whether it made the main one. */
export async function preparePublications(
  connection: SourceConnection,
  { create, identity }: { create: boolean; identity: Lineage },
  log: Logger,
  signal?: AbortSignal,
): Promise<boolean> {
  await connection.store.updatePublications(async (state, db) => {
    const head = isRestored(state, identity) ? -1n : await walHead(db);
    const own = (lsn: bigint | null) => (lsn !== null && lsn > head ? 0n : lsn);
    return { mainFrom: own(state.mainFrom), insertsFrom: own(state.insertsFrom), keyedFrom: own(state.keyedFrom) };
  });
  return ensurePublications(connection, create, log, signal);
}

export interface Claim {
  /** As `checkSlot` found it before the publications were made. */
  unread: string | null;
  identity: ClusterIdentity;
  madePublication: boolean;
  /** The connection on which a slot is made. */
  creator: Queryable;
}

/** Leaves a valid slot and its record in place. Resolves to whether it made the slot. */
export async function claimSlot(
  connection: SourceConnection,
  config: SourceConfig['replicationslot'],
  { unread, identity, madePublication, creator }: Claim,
  log: Logger,
): Promise<boolean> {
  const { database, names, server, store } = connection;
  const [name, temporary] = [store.slot, !config.name];
  // Another instance may have made the slot meanwhile.
  const { slot, stream, shared, loss: positionLoss } = await checkPosition(connection, config, identity);
  const loss = positionLoss ?? unread;
  const usable = Boolean(slot && !slot.invalid);
  // The slot has no change from before its publication, or the user has chosen to go on without them.
  const advances =
    usable && !slot?.activePid && (unread !== null || (madePublication && names.main === names.configured));
  if (usable && !loss && !advances && stream?.systemId === identity.systemId) return false;
  if (loss) log.warn(`${loss}. Changes have been missed, and postgresql.replicationslot.onloss says to go on.`);

  const head = await walHead(database);
  const older = (await readPool(database, names)).filter(
    ({ opened }) => !usable || opened > head || isRestored(shared, identity),
  );
  const pool = usable && older.length === 0 ? null : withPool([], older, true);
  const register = (systemId: string | null) =>
    store.register((existing, { made }) => {
      const origin = loss ? 'lost' : existing ? existing.origin : usable && !made ? 'adopted' : 'fresh';
      const chunkTables = withChunkTable(existing?.chunkTables ?? [], origin === 'adopted', server);
      const afresh = (loss || advances) && { stoppedAt: null, stoppedAfter: null, runId: '' };
      return { temporary, systemId, origin, chunkTables, ...afresh, ...(pool && { pool }) };
    });
  // The record comes first, so that after a crash the slot is not taken for another tool's.
  if (!usable && !temporary) await register(null);
  if (loss || advances) await store.clearOffset().then(() => store.prepareOffset());
  if (!usable) {
    await dropSlot(database, name);
    const failover = config.failover && server.version >= 170_000;
    const slow = setTimeout(async () => {
      const writers = await openWriters(database, null).catch(() => []);
      log.info(`Creating the slot ${name} waits for open transactions to end: ${describeHolders(writers)}`);
    }, 2000);
    await createSlot(creator, name, { temporary, failover }).finally(() => clearTimeout(slow));
    log.info(`Created the ${temporary ? 'temporary ' : ''}slot ${name}`);
  }
  await register(identity.systemId);
  if (advances) {
    await waitForOlderWriters(database, server, log);
    await advanceSlot(creator, name, await markPosition(database));
  }
  return !usable;
}
