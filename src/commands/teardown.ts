import { setTimeout as sleep } from 'node:timers/promises';
import { commentSql, editNotes, notesOf } from '../capture/notes.ts';
import { triggerName } from '../capture/publishing/names.ts';
import { findPublications } from '../capture/publishing/publications.ts';
import { unpublishFormer } from '../capture/publishing/unpublish.ts';
import { undoSetup } from '../capture/setup/undo.ts';
import type { Scope } from '../capture/survey.ts';
import { HypertailError } from '../errors.ts';
import { forgetTemporary } from '../pipeline/claim.ts';
import { type Setting, withDatabase } from '../pipeline/setting.ts';
import { dropSlot, readSlot } from '../postgres/slot.ts';
import { identifier } from '../postgres/sql.ts';

export async function teardown(setting: Setting): Promise<string> {
  const removed = await withDatabase(setting, (scope) => removeStream(setting, scope, { publications: true }));
  return removed.join('\n') || 'There was nothing to remove.';
}

/** Removes the slot and its state, and with the last slot what the slots shared. Resolves to a line for each. */
export async function removeStream(setting: Setting, scope: Scope, { publications }: { publications: boolean }) {
  const { database, names } = scope;
  const lines = await removeSlot(setting, scope);
  await setting.store.clear(database, setting.slot);
  const existing = await findPublications(database, names);
  if (!existing.main || !existing.inserts) return lines;

  const { former, notes } = await editNotes(database, names, async (edited, db) => {
    const former = notesOf(edited, setting.slot)?.selection;
    await forgetTemporary(db, edited);
    edited.slots = edited.slots.filter(({ name }) => name !== setting.slot);
    return { former, notes: edited };
  });
  if (notes.slots.length > 0) {
    if (former) await unpublishFormer(scope, former);
    return [
      ...lines,
      `Kept the publications, which are also used by: ${notes.slots.map(({ name }) => name).join(', ')}`,
    ];
  }
  if (!publications) return lines;

  await database.transaction('BEGIN', async (db) => {
    lines.push(...(await undoSetup(db, scope.server, triggerName(names))));
    const dropped = notes.made ? [names.inserts, names.main] : [names.inserts];
    await db.query(`DROP PUBLICATION ${dropped.map(identifier).join(', ')}`);
    lines.push(...dropped.map((name) => `Dropped the publication ${name}`));
    if (notes.made) return;
    await db.query(commentSql(names.main, notes.comment));
    lines.push(`Kept the publication ${names.main}, which Hypertail did not make`);
  });
  return lines;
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
