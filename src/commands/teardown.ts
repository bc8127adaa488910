import { setTimeout as sleep } from 'node:timers/promises';
import { editNotes, notesOf, readNotes, restoreUsersComment } from '../capture/notes.ts';
import { managedNames } from '../capture/publishing/names.ts';
import { findPublications } from '../capture/publishing/publications.ts';
import { releaseCompressedRelations, unpublishFormer } from '../capture/publishing/unpublish.ts';
import { requireUndoRight, restoreIdentities, undoSetup } from '../capture/setup/undo.ts';
import type { Scope } from '../capture/survey.ts';
import { HypertailError } from '../errors.ts';
import { forgetTemporary } from '../pipeline/claim.ts';
import { type Connected, type Setting, withDatabase } from '../pipeline/setting.ts';
import { dropSlot, readSlot } from '../postgres/slot.ts';
import { identifier } from '../postgres/sql.ts';

export async function teardown(setting: Setting): Promise<string> {
  const removed = await withDatabase(setting, (scope) => removeStream(setting, scope, { publications: true }));
  return removed.join('\n') || 'There was nothing to remove.';
}

/** Removes the slot and its state, and with the last slot what the slots shared. Resolves to a line for each. */
export async function removeStream(setting: Setting, scope: Connected, { publications }: { publications: boolean }) {
  const { database, names } = scope;
  const lines = await removeSlot(setting, scope);
  await setting.store.clear(database, setting.slot);
  if ((await findPublications(database, managedNames(names))).size === 0) return lines;

  const former = notesOf(await readNotes(database, names), setting.slot)?.selection;
  const others = await editNotes(database, names, async (notes, db) => {
    await forgetTemporary(db, notes);
    notes.slots = notes.slots.filter(({ name }) => name !== setting.slot);
    return notes.slots.map(({ name }) => name);
  });
  if (others.length > 0) {
    if (former) await unpublishFormer(scope, former);
    return [...lines, `Kept the publications, which are also used by: ${others.join(', ')}`];
  }
  return publications ? [...lines, ...(await removeShared(setting, scope))] : lines;
}

async function removeShared({ log }: Setting, scope: Connected): Promise<string[]> {
  const { database, names, borrowed } = scope;
  await requireUndoRight(scope);
  const restored = await restoreIdentities(scope, log);
  const released = await releaseCompressedRelations(scope, log);
  if (released > 0) restored.push(`Restored the replica identity of ${released} compressed relations`);
  return database.transaction('BEGIN', async (db) => {
    const existing = await findPublications(db, [names.configured, ...managedNames(names)]);
    const isUsers = existing.has(names.configured) && (borrowed || names.main !== names.configured);
    if (isUsers) await restoreUsersComment(db, names);
    const dropped = managedNames(names).filter((name) => existing.has(name) && !(isUsers && name === names.configured));
    if (dropped.length > 0) await db.query(`DROP PUBLICATION ${dropped.map(identifier).join(', ')}`);
    const named = dropped.filter((name) => name === names.main || name === names.inserts);
    return [
      ...restored,
      ...(await undoSetup(db, scope)),
      ...named.map((name) => `Dropped the publication ${name}`),
      ...(dropped.length > named.length
        ? [`Dropped ${dropped.length - named.length} more publications of Hypertail's`]
        : []),
      ...(isUsers ? [`Kept the publication ${names.configured}, which Hypertail did not make`] : []),
    ];
  });
}

async function removeSlot({ slot: name }: Setting, { database, server }: Scope): Promise<string[]> {
  // The server takes a moment to release the slot of a process that has just ended.
  for (let round = 0; ; round++) {
    const slot = await readSlot(database, name);
    if (!slot || slot.database !== server.database) return [];
    if (slot.activePid === null) break;
    if (round === 20)
      throw new HypertailError(`The slot ${name} is in use`, { remedy: 'Stop Hypertail and its standbys first.' });
    await sleep(100);
  }
  await dropSlot(database, name);
  return [`Dropped the slot ${name}`];
}
