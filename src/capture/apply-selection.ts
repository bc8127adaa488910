/** Brings the publications in line with the configured patterns, and stores the copies that this calls for. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { LiveTable } from '../catalog/inventory.ts';
import { holdsRows } from '../catalog/lookups.ts';
import type { Server } from '../catalog/server.ts';
import { Selection } from '../config/selection.ts';
import type { RetryingDatabase } from '../postgres/lock-retry.ts';
import { rows } from '../postgres/sql.ts';
import type { CopyTask, StreamState } from '../state/schema.ts';
import type { StateStore } from '../state/store.ts';
import type { PublicationNames } from './publications/names.ts';
import type { CatalogPoller } from './publications/poller.ts';
import { type Publisher, SETTLE_MS } from './publications/publisher.ts';
import { unpublishFormer } from './publications/unpublish.ts';
import { lateTask } from './snapshot/late.ts';
import { newTask, rangesOf } from './snapshot/ranges.ts';

export interface SelectionOptions {
  database: RetryingDatabase;
  server: Server;
  names: PublicationNames;
  selection: Selection;
  store: StateStore;
  poller: CatalogPoller;
  publisher: Publisher;
  signal: AbortSignal;
}

/** Which tables get a snapshot. `later` leaves those of a fresh slot to the first run. */
export type Snapshots = 'none' | 'new' | 'all' | 'later';

const NEWER_THAN_SLOT = `
  SELECT inhrelid AS oid FROM pg_inherits i, pg_replication_slots s
  WHERE slot_name = $1 AND inhrelid = ANY ($2::oid[]) AND age(i.xmin) <= age(s.catalog_xmin)`;

/** Resolves to the roots of the tables that were not selected before. */
export async function applySelection(options: SelectionOptions, stream: StreamState, snapshots: Snapshots) {
  const { database, selection, store, poller } = options;
  const former = stream.selection && new Selection(stream.selection);
  const isNew = (table: LiveTable) => !former?.has(table.kind, table);
  const { membership, selected } = await poller.refresh();
  const wasStreamed = ({ root, chunks }: LiveTable) =>
    [root, ...chunks].some((relation) => membership.placeOf(relation));
  const inherited =
    stream.origin === 'adopted' ? [...selected.values()].filter(wasStreamed).map(({ root }) => root.oid) : [];
  if (stream.origin === 'adopted') await copyUnpublished(options);
  const added = await publishNewTables(options, isNew);

  const wanted = snapshots === 'none' || snapshots === 'later' ? [] : [...poller.view.selected.values()];
  const empty = await emptyOf(database, wanted);
  // Empty tables come first, so that the snapshot's last row is in its last table.
  const tasks = wanted
    .toSorted((a, b) => Number(empty.has(b.root.oid)) - Number(empty.has(a.root.oid)))
    .flatMap((table) => {
      const unsent = (isNew(table) || stream.origin === 'fresh') && !inherited.includes(table.root.oid);
      const ranges = unsent || snapshots === 'all' ? rangesOf(table, !unsent) : [];
      return ranges.length > 0
        ? [newTask(`snapshot-${table.root.oid}-${stream.runId}`, table, 'snapshot', ranges)]
        : [];
    });
  await store.updateStream((stored) => {
    // A snapshot that is under way goes on, unless changes have been missed since it began.
    const replaces = (old: CopyTask, task: CopyTask) =>
      old.id === task.id || (old.reason === 'snapshot' && old.table === task.table && stream.origin !== 'lost');
    return {
      tasks: [...stored.tasks, ...tasks.filter((task) => !stored.tasks.some((old) => replaces(old, task)))],
      selection: selection.patterns,
      origin: snapshots === 'later' ? stored.origin : null,
    };
  });
  await poller.refresh();
  if (stream.selection && JSON.stringify(stream.selection) !== JSON.stringify(selection.patterns)) {
    await unpublishFormer(options, stream.selection);
  }
  return added;
}

/** Copies the chunks that were made after another tool last read the slot, and that it did not get to publish. */
async function copyUnpublished({ database, store, poller, publisher }: SelectionOptions): Promise<void> {
  const steps = publisher.steps.filter(({ late, chunk }) => late && chunk);
  const oids = steps.map(({ relation }) => relation.oid);
  const newer = await rows<{ oid: number }>(database, NEWER_THAN_SLOT, [store.slot, oids]);
  const missed = steps.filter(({ relation }) => newer.some(({ oid }) => oid === relation.oid));
  const tasks = missed.map((step) => lateTask(poller.view, step, missed));
  await store.addTasks(async () => new Map([[store.slot, tasks]]));
}

async function publishNewTables(options: SelectionOptions, isNew: (table: LiveTable) => boolean): Promise<number[]> {
  const { database, server, selection, poller, publisher, signal } = options;
  const tables = [...poller.view.selected.values()].filter(isNew);
  const mayBecomeHypertable = (table: LiveTable) =>
    server.timescale && !poller.view.membership.placeOf(table.root) && selection.hypertables.matches(table);
  if ((await emptyOf(database, tables.filter(mayBecomeHypertable))).size > 0)
    await sleep(SETTLE_MS, undefined, { signal });
  const roots = tables.map(({ root }) => root.oid);
  await publisher.publishInitial(roots, isNew, signal);
  return roots;
}

async function emptyOf(database: RetryingDatabase, tables: readonly LiveTable[]): Promise<Set<number>> {
  const plain = tables.flatMap(({ hypertable, root }) => (hypertable ? [] : [root.oid]));
  return new Set([...(await holdsRows(database.once, plain))].flatMap(([oid, holds]) => (holds ? [] : [oid])));
}
