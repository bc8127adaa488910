/** Brings the publications in line with the configured patterns, and records the copies that this owes. */
import { setTimeout as sleep } from 'node:timers/promises';
import { holdsRows } from '../catalog/evidence.ts';
import type { LiveTable } from '../catalog/inventory.ts';
import { Selection } from '../config/selection.ts';
import type { Logger } from '../logger.ts';
import { lockRetryMs } from '../postgres/lock-retry.ts';
import { rows } from '../postgres/sql.ts';
import { type Debt, newDebt, piecesOf } from './copying/debt.ts';
import { editNotes, ownNotes, type SlotNotes } from './notes.ts';
import { lateDebts } from './publishing/late.ts';
import type { Step } from './publishing/plan.ts';
import { type Publisher, SETTLE_MS } from './publishing/publisher.ts';
import { unpublishFormer } from './publishing/unpublish.ts';
import type { Scope, Survey } from './survey.ts';

export interface Adoption {
  scope: Scope;
  survey: Survey;
  publisher: Publisher;
  slot: string;
  log: Logger;
  signal: AbortSignal;
}

/** Which tables get a snapshot. `later` leaves those of a fresh slot to the first run. */
export type Snapshots = 'none' | 'new' | 'all' | 'later';

const NEWER_THAN_SLOT = `
  SELECT inhrelid AS oid FROM pg_inherits i, pg_replication_slots s
  WHERE slot_name = $1 AND inhrelid = ANY ($2::oid[]) AND age(i.xmin) <= age(s.catalog_xmin)`;

/** After this many rounds the stream starts, and what is still locked is published as soon as it is free. */
const BASELINE_ROUNDS = 4;

/** Resolves to the roots of the tables that were not selected before. */
export async function adoptSelection(adoption: Adoption, own: SlotNotes, snapshots: Snapshots): Promise<number[]> {
  const { scope, survey, slot } = adoption;
  const { selection, database, names } = scope;
  const former = own.selection && new Selection(own.selection);
  const isNew = (table: LiveTable) => !former?.has(table.kind, table);
  const { membership, selected } = await survey.refresh();
  const wasStreamed = (table: LiveTable) =>
    [table.root, ...table.chunks].some((relation) => membership.placeOf(relation));
  const inherited = new Set(
    own.origin === 'adopted' ? [...selected.values()].filter(wasStreamed).map(({ root }) => root.oid) : [],
  );
  if (own.origin === 'adopted') await oweUnpublished(adoption);
  const added = await publishBaseline(adoption, isNew);

  const debts: Debt[] = [];
  for (const table of snapshots === 'none' || snapshots === 'later' ? [] : await inSnapshotOrder(adoption)) {
    const { oid } = table.root;
    const unsent = (isNew(table) || own.origin === 'fresh') && !inherited.has(oid);
    const pieces = unsent || snapshots === 'all' ? piecesOf(table, !unsent) : [];
    if (pieces.length > 0) debts.push(newDebt(`snapshot-${oid}-${own.runId}`, table, 'snapshot', pieces));
  }
  await editNotes(database, names, (notes) => {
    const stored = ownNotes(notes, slot);
    // A snapshot that is under way goes on, unless changes have been missed since it began.
    const underWay = stored.debts.filter(({ reason }) => reason === 'snapshot' && own.origin !== 'lost');
    const fresh = debts.filter(({ table }) => !underWay.some((debt) => debt.table === table));
    stored.debts.push(...fresh.filter(({ id }) => !stored.debts.some((debt) => debt.id === id)));
    stored.selection = selection.patterns;
    if (snapshots !== 'later') stored.origin = null;
  });
  await survey.refresh();
  if (own.selection && JSON.stringify(own.selection) !== JSON.stringify(selection.patterns)) {
    await unpublishFormer(scope, own.selection);
  }
  return added;
}

/** The chunks that were made after another tool last read the slot, and that it did not get to publish. */
async function oweUnpublished({ scope, survey, publisher, slot }: Adoption): Promise<void> {
  const steps = publisher.steps.filter(({ late, chunk }) => late && chunk);
  const newer = await rows<{ oid: number }>(scope.database, NEWER_THAN_SLOT, [
    slot,
    steps.map(({ relation }) => relation.oid),
  ]);
  const missed = steps.filter(({ relation }) => newer.some(({ oid }) => oid === relation.oid));
  const owed = lateDebts(survey.view, missed);
  await editNotes(scope.database, scope.names, (notes) => {
    const { debts } = ownNotes(notes, slot);
    debts.push(...owed.map(({ debt }) => debt).filter(({ id }) => !debts.some((debt) => debt.id === id)));
  });
}

async function publishBaseline(adoption: Adoption, isNew: (table: LiveTable) => boolean): Promise<number[]> {
  const { scope, survey, publisher, signal } = adoption;
  const newTables = () => [...survey.view.selected.values()].filter(isNew);
  const mayBecomeHypertable = (table: LiveTable) =>
    !table.hypertable && !survey.view.membership.placeOf(table.root) && scope.selection.hypertables.matches(table);
  const candidates = new Set(newTables().map(({ root }) => root.oid));
  const undecided = scope.server.timescale ? newTables().filter(mayBecomeHypertable) : [];
  if ((await emptyOf(scope, undecided)).size > 0) await sleep(SETTLE_MS, undefined, { signal });

  for (const oid of candidates) publisher.adopting.add(oid);
  const isAdopted = ({ table }: Step) => publisher.adopting.has(table.root.oid);
  for (let round = 1; ; round++) {
    await publisher.pass((step) => isAdopted(step) || !isNew(step.table));
    if (round === BASELINE_ROUNDS || !publisher.blocked.some(isAdopted)) break;
    await sleep(lockRetryMs(round), undefined, { signal });
  }
  for (const { relation } of publisher.blocked.filter(isAdopted)) publisher.baseline.add(relation.oid);
  publisher.adopting.clear();
  return [...candidates];
}

/** Empty tables come first, so that the snapshot's last row is in its last table. */
async function inSnapshotOrder({ scope, survey }: Adoption): Promise<LiveTable[]> {
  const tables = [...survey.view.selected.values()];
  const empty = await emptyOf(scope, tables);
  return [...tables.filter(({ root }) => empty.has(root.oid)), ...tables.filter(({ root }) => !empty.has(root.oid))];
}

async function emptyOf({ database }: Scope, tables: readonly LiveTable[]): Promise<Set<number>> {
  const plain = tables.flatMap(({ hypertable, root }) => (hypertable ? [] : [root.oid]));
  return new Set([...(await holdsRows(database.once, plain))].flatMap(([oid, holds]) => (holds ? [] : [oid])));
}
