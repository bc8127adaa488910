import { setTimeout as sleep } from 'node:timers/promises';
import type { LiveTable } from '../../catalog/inventory.ts';
import { displayName } from '../../change/table.ts';
import { type Patterns, Selection } from '../../config/selection.ts';
import type { Logger } from '../../logger.ts';
import { lockRetryMs } from '../../postgres/lock-retry.ts';
import { describeHolders } from '../../postgres/locks.ts';
import { type Queryable, rows } from '../../postgres/sql.ts';
import { applyEdits, type PublicationEdit } from './apply.ts';
import { publishesSchemas } from './membership.ts';
import { managedNames } from './names.ts';
import { type CatalogView, readView, type ViewOptions } from './poller.ts';

/** Those of these relations whose updates or deletes some publication carries that is not one of these of Hypertail's. */
export async function publishedByOthers(
  db: Queryable,
  { server, names }: Pick<ViewOptions, 'server' | 'names'>,
  relations: readonly number[],
): Promise<Set<number>> {
  const bySchema = 'OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnpubid = p.oid AND pnnspid = relnamespace)';
  const sql = `
    SELECT c.oid FROM pg_class c, pg_publication p
    WHERE c.oid = ANY ($1::oid[]) AND pubname <> ALL ($2) AND (pubupdate OR pubdelete)
      AND (puballtables OR EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = c.oid)
        ${publishesSchemas(server) ? bySchema : ''})`;
  return new Set((await rows<{ oid: number }>(db, sql, [relations, managedNames(names)])).map(({ oid }) => oid));
}

/** A compressed relation also gets back the replica identity that it had before Hypertail published it. */
async function editsFor(
  options: ViewOptions,
  { membership }: CatalogView,
  tables: readonly LiveTable[],
): Promise<PublicationEdit[]> {
  const compressed = tables.flatMap(({ chunks }) => chunks.flatMap((chunk) => chunk.compressed ?? []));
  const full = compressed.filter(
    (relation) => relation.identity === 'full' && membership.listingsOf(relation, 'main')[0],
  );
  const needed = await publishedByOthers(
    options.database,
    options,
    full.map(({ oid }) => oid),
  );
  const reset = new Set(full.filter(({ oid }) => !needed.has(oid)));
  return [...tables.flatMap(({ root, chunks }) => [root, ...chunks]), ...compressed]
    .map((relation): PublicationEdit => {
      const identity = reset.has(relation) ? 'DEFAULT' : null;
      return { relation, addTo: null, dropFrom: membership.listingsOf(relation), identity };
    })
    .filter(({ dropFrom }) => dropFrom.length > 0);
}

/**
 * Takes the tables out of the publications that `former` selected and no slot selects any more. One that is locked
 * stays, which costs only the decoding of rows that are then ignored.
 */
export async function unpublishFormer(options: ViewOptions, former: Patterns): Promise<void> {
  const view = await readView({ ...options, selection: new Selection(former) });
  const current = view.state.slots.flatMap(({ selection }) => (selection ? [new Selection(selection)] : []));
  const tables = [...view.selected.values()].filter(
    (table) => table.owned && !current.some((selection) => selection.has(table.kind, table)),
  );
  await applyEdits(options.database.once, await editsFor(options, view, tables));
}

const EVERY_HYPERTABLE = { hypertables: { includes: ['*.*'], excludes: [] }, tables: { includes: [], excludes: [] } };

/** Gives every published compressed relation its replica identity back, which dropping the publications would not. */
export async function releaseCompressedRelations(options: ViewOptions, log: Logger): Promise<number> {
  let released = 0;
  for (let attempt = 1; ; attempt++) {
    const view = await readView({ ...options, selection: new Selection(EVERY_HYPERTABLE) });
    const edits = await editsFor(
      options,
      view,
      [...view.selected.values()].filter(({ owned }) => owned),
    );
    const results = [
      ...(await applyEdits(
        options.database.once,
        edits.filter(({ identity }) => identity),
      )),
    ];
    released += results.filter(([, { outcome }]) => outcome === 'done').length;
    const [edit, result] = results.find(([, { outcome }]) => outcome === 'postponed') ?? [];
    if (!edit || result?.outcome !== 'postponed') return released;
    if (attempt === 3)
      log.warn(`Waiting for a lock on ${displayName(edit.relation)}, which ${describeHolders(result.holders)} holds`);
    await sleep(lockRetryMs(attempt));
  }
}
