/** Makes sure that the slot is the one that was streamed before, or a new one by the user's choice. */
import {
  editNotes,
  type Notes,
  noteChunkTable,
  notesOf,
  ownNotes,
  readNotes,
  type SlotNotes,
} from '../capture/notes.ts';
import { type PoolPublication, readPool, withPool } from '../capture/publishing/pool.ts';
import type { Scope } from '../capture/survey.ts';
import { formatLsn } from '../change/lsn.ts';
import { EXIT, HypertailError } from '../errors.ts';
import { describeHolders } from '../postgres/locks.ts';
import type { Lineage } from '../postgres/replication.ts';
import { createSlot, dropSlot, readSlot, type Slot } from '../postgres/slot.ts';
import { one, type Queryable, rows } from '../postgres/sql.ts';
import { openWriters } from '../postgres/writers.ts';
import type { Setting } from './setting.ts';
import type { State } from './state/state.ts';

/** What is on record about a slot. */
export interface Standing {
  slot: Slot | null;
  notes: Notes;
  own: SlotNotes | undefined;
  state: State | null;
}

/** The cluster at the configured address. */
export interface Identity extends Lineage {
  /** The cluster that this process has streamed from. */
  streamedFrom: string | null;
}

export async function standingOf({ slot, store }: Setting, { database, names }: Scope): Promise<Standing> {
  // The slot comes first: its owner stores a position before it confirms it.
  const found = await readSlot(database, slot);
  const notes = await readNotes(database, names);
  return { slot: found, notes, own: notesOf(notes, slot), state: await store.load(database, slot) };
}

/** The state, if it is from the slot's last run. Another instance may have streamed since. */
export const currentState = ({ own, state }: Standing): State | null => (state?.runId === own?.runId ? state : null);

/** Why the stream cannot go on where it was; null if it can. */
function lossOf(name: string, standing: Standing, { systemId, timeline, streamedFrom }: Identity): string | null {
  const { slot, own, state } = standing;
  if (own?.origin === 'lost') return null;
  const replaced = [streamedFrom, own?.systemId, own ? null : state?.systemId].some(
    (known) => known && known !== systemId,
  );
  if (replaced) return `The slot ${name} was streamed from another cluster than the one at this address`;
  if (slot?.invalid) return `The server has invalidated the slot ${name} (${slot.invalid})`;
  if (!slot) return streamedFrom || own?.systemId || state ? `The slot ${name} has been dropped` : null;
  const stored = own ? currentState(standing) : state;
  // A promotion can undo the last writes to the state table, and keep the slot's position.
  const known = own?.stoppedAt ?? (stored?.timeline === timeline ? stored.position : null);
  if (slot.activePid !== null || !known || !slot.confirmed || slot.confirmed <= known) return null;
  return `The slot ${name} has been made again or advanced: it is at ${formatLsn(slot.confirmed)}, but the stream was at ${formatLsn(known)}`;
}

const refusal = (problem: string, remedy: string, exitCode: number = EXIT.replication) =>
  new HypertailError(problem, { remedy, exitCode });

/** Throws when `run` would not take or make the slot. Returns the loss that the configuration accepts, if any. */
export function checkSlot(setting: Setting, { server }: Scope, standing: Standing, identity: Identity): string | null {
  const { onloss, create } = setting.config.postgresql.replicationslot;
  const { slot } = standing;
  const name = setting.slot;
  if (slot && (slot.plugin !== 'pgoutput' || slot.database !== server.database)) {
    const what = slot.plugin ? `for ${slot.plugin} on the database ${slot.database}` : 'a physical slot';
    throw refusal(`The slot ${name} is ${what}`, 'Choose another postgresql.replicationslot.name.');
  }
  const loss = lossOf(name, standing, identity);
  if (loss && onloss === 'stop') {
    const way = setting.temporary
      ? 'Set postgresql.replicationslot.name, so that the slot outlasts a connection, or set'
      : 'Check the address, or set';
    const remedy = `${way} postgresql.replicationslot.onloss to "snapshot" to start afresh, or to "continue" to go on without them.`;
    throw refusal(`${loss}, so changes have been missed`, remedy, EXIT.slotLost);
  }
  if ((!slot || slot.invalid) && !create) {
    throw refusal(
      `There is no usable slot ${name}`,
      'Run `hypertail setup --apply`, or set postgresql.replicationslot.create = true.',
    );
  }
  return loss;
}

/** Leaves a valid slot and its notes in place. Resolves to whether it made the slot. */
export async function claimSlot(
  setting: Setting,
  scope: Scope,
  standing: Standing,
  identity: Identity,
  creator: Queryable,
): Promise<boolean> {
  const { slot: name, temporary, log, store, config } = setting;
  const { database, names, server } = scope;
  const { systemId } = identity;
  const loss = checkSlot(setting, scope, standing, identity);
  const usable = Boolean(standing.slot && !standing.slot.invalid);
  if (usable && !loss && standing.own?.systemId === systemId) return false;
  if (loss) log.warn(`${loss}. Changes have been missed, and postgresql.replicationslot.onloss says to go on.`);

  const olderPool: PoolPublication[] = usable ? [] : await readPool(database, names);
  const note = (made: boolean) =>
    editNotes(database, names, async (notes, db) => {
      await forgetTemporary(db, notes);
      const isNew = !notesOf(notes, name);
      const own = Object.assign(ownNotes(notes, name), { temporary, systemId: made ? systemId : null });
      if (loss) Object.assign(own, { origin: 'lost', stoppedAt: null, stoppedAfter: null, runId: '' });
      else if (isNew) own.origin = usable && !notes.made ? 'adopted' : 'fresh';
      if (!usable) own.pool = withPool([], olderPool, true);
      noteChunkTable(own, server);
    });
  // The notes come first, so that after a crash the slot is not taken for another tool's.
  if (!usable && !temporary) await note(false);
  if (loss) await store.clear(database, name).then(() => store.prepare(database));
  if (!usable) {
    await dropSlot(database, name);
    const failover = config.postgresql.replicationslot.failover && server.version >= 170_000;
    const slow = setTimeout(async () => {
      const writers = await openWriters(database, null).catch(() => []);
      log.info(`Creating the slot ${name} waits for open transactions to end: ${describeHolders(writers)}`);
    }, 2000);
    await createSlot(creator, name, { temporary, failover }).finally(() => clearTimeout(slow));
    log.info(`Created the ${temporary ? 'temporary ' : ''}slot ${name}`);
  }
  await note(true);
  return !usable;
}

/** Removes the notes of temporary slots that went with a crash. */
export async function forgetTemporary(db: Queryable, notes: Notes): Promise<void> {
  if (!notes.slots.some(({ temporary }) => temporary)) return;
  const existing = await rows<{ name: string }>(db, 'SELECT slot_name AS name FROM pg_replication_slots');
  notes.slots = notes.slots.filter(({ name, temporary }) => !temporary || existing.some((slot) => slot.name === name));
}

const LINEAGE = `
  SELECT system_identifier::text AS "systemId", timeline_id AS timeline FROM pg_control_system(), pg_control_checkpoint()`;

/** For a command that has no replication connection to ask. */
export const lineageOf = ({ database }: Scope): Promise<Lineage> => one<Lineage>(database, LINEAGE);
