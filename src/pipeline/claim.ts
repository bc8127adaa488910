/** Makes sure that the slot is the one that was streamed before, or a new one by the user's choice. */
import { readPool, withPool } from '../capture/publications/pool.ts';
import { withChunkTable } from '../catalog/extension-update.ts';
import { formatLsn } from '../change/lsn.ts';
import type { Config } from '../config/schema.ts';
import { EXIT, HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import { describeHolders } from '../postgres/locks.ts';
import type { Lineage } from '../postgres/replication.ts';
import { createSlot, dropSlot } from '../postgres/slot.ts';
import type { Queryable } from '../postgres/sql.ts';
import { openWriters } from '../postgres/writers.ts';
import { currentOffset, type SlotState } from '../state/store.ts';
import type { SourceConnection } from './connection.ts';

type SlotConfig = Config['postgresql']['replicationslot'];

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

/** Throws when `run` would not take or make the slot. `loss` is a loss of changes that the configuration accepts. */
export async function checkSlot(
  { server, store }: Pick<SourceConnection, 'server' | 'store'>,
  { name: configured, onloss, create }: SlotConfig,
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
    const remedy = `${way} postgresql.replicationslot.onloss to "snapshot" to start afresh, or to "continue" to go on without them.`;
    throw refusal(`${loss}, so changes have been missed`, remedy, EXIT.slotLost);
  }
  if ((!slot || slot.invalid) && !create) {
    throw refusal(
      `There is no usable slot ${name}`,
      'Run `hypertail setup --apply`, or set postgresql.replicationslot.create = true.',
    );
  }
  return { ...state, loss };
}

/** Leaves a valid slot and its record in place, making the slot on `creator`. Resolves to whether it made one. */
export async function claimSlot(
  connection: Pick<SourceConnection, 'database' | 'server' | 'names' | 'store'>,
  config: SlotConfig,
  identity: ClusterIdentity,
  creator: Queryable,
  log: Logger,
): Promise<boolean> {
  const { database, names, server, store } = connection;
  const [name, temporary] = [store.slot, !config.name];
  const { slot, stream, loss } = await checkSlot(connection, config, identity);
  const usable = Boolean(slot && !slot.invalid);
  if (usable && !loss && stream?.systemId === identity.systemId) return false;
  if (loss) log.warn(`${loss}. Changes have been missed, and postgresql.replicationslot.onloss says to go on.`);

  const pool = usable ? null : withPool([], await readPool(database, names), true);
  const register = (systemId: string | null) =>
    store.register((existing, { made }) => {
      const origin = loss ? 'lost' : existing ? existing.origin : usable && !made ? 'adopted' : 'fresh';
      const chunkTables = withChunkTable(existing?.chunkTables ?? [], origin === 'adopted', server);
      const afresh = loss && { stoppedAt: null, stoppedAfter: null, runId: '' };
      return { temporary, systemId, origin, chunkTables, ...afresh, ...(pool && { pool }) };
    });
  // The record comes first, so that after a crash the slot is not taken for another tool's.
  if (!usable && !temporary) await register(null);
  if (loss) await store.clearOffset().then(() => store.prepareOffset());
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
  return !usable;
}
