import { setTimeout as sleep } from 'node:timers/promises';
import { findPublications } from '../capture/publications/create.ts';
import { managedNames } from '../capture/publications/names.ts';
import { lockPool } from '../capture/publications/pool.ts';
import { requireUndoRight, restoreIdentities, undoSetup } from '../capture/publications/setup/undo.ts';
import { releaseCompressedRelations, unpublishFormer } from '../capture/publications/unpublish.ts';
import { HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import type { SourceConnection } from '../pipeline/connection.ts';
import { dropSlot, readSlot } from '../postgres/slot.ts';
import { identifier } from '../postgres/sql.ts';
import { restoreUsersComment } from '../state/comments.ts';
import { streamOf } from '../state/schema.ts';
import type { CommandContext } from './command.ts';

export async function teardown(context: CommandContext): Promise<string> {
  const removed = await context.source.connect((connection) => removeStream(connection, true, context.log));
  return removed.join('\n') || 'There was nothing to remove.';
}

/** Removes the slot and its state, and with the last slot what the slots shared. Resolves to a line for each. */
export async function removeStream(connection: SourceConnection, publications: boolean, log: Logger) {
  const { database, names, store } = connection;
  const lines = await removeSlot(connection);
  await store.clearOffset();
  if ((await findPublications(database, managedNames(names))).size === 0) return lines;

  const former = streamOf(await store.read(), store.slot)?.selection;
  const others = await store.unregister();
  if (others.length > 0) {
    if (former) await unpublishFormer(connection, former);
    return [...lines, `Kept the publications, which are also used by: ${others.join(', ')}`];
  }
  return publications ? [...lines, ...(await removeShared(connection, log))] : lines;
}

async function removeShared(connection: SourceConnection, log: Logger): Promise<string[]> {
  const { database, names, borrowed } = connection;
  await requireUndoRight(connection);
  const restored = await restoreIdentities(connection, log);
  const released = await releaseCompressedRelations(connection, log);
  if (released > 0) restored.push(`Restored the replica identity of ${released} compressed relations`);
  return database.transaction('BEGIN', async (db) => {
    await lockPool(db, names);
    const existing = await findPublications(db, [names.configured, ...managedNames(names)]);
    const isUsers = existing.has(names.configured) && (borrowed || names.main !== names.configured);
    if (isUsers) await restoreUsersComment(db, names);
    const dropped = managedNames(names).filter((name) => existing.has(name) && !(isUsers && name === names.configured));
    if (dropped.length > 0) await db.query(`DROP PUBLICATION ${dropped.map(identifier).join(', ')}`);
    const named = dropped.filter((name) => name === names.main || name === names.inserts);
    return [
      ...restored,
      ...(await undoSetup(db, connection)),
      ...named.map((name) => `Dropped the publication ${name}`),
      ...(dropped.length > named.length
        ? [`Dropped ${dropped.length - named.length} more publications of Hypertail's`]
        : []),
      ...(isUsers ? [`Kept the publication ${names.configured}, which Hypertail did not make`] : []),
    ];
  });
}

async function removeSlot({ database, server, store: { slot: name } }: SourceConnection): Promise<string[]> {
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
