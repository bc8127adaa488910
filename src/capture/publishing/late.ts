/** Works out the copies that are owed for relations that were not published from their first row. */
import type { Differences } from '../../catalog/directory.ts';
import { countBatches } from '../../catalog/evidence.ts';
import { type LiveTable, splitParent } from '../../catalog/inventory.ts';
import { boundText, without } from '../../catalog/time.ts';
import { displayName } from '../../change/table.ts';
import { Selection } from '../../config/selection.ts';
import type { Gap } from '../../ops/status.ts';
import { type Queryable, qualified, rows } from '../../postgres/sql.ts';
import { type Debt, hasTime, newDebt, pieceOf, piecesOf } from '../copying/debt.ts';
import { editNotes, type SlotNotes } from '../notes.ts';
import type { Scope, View } from '../survey.ts';
import type { PublicationNames } from './names.ts';
import type { Step } from './plan.ts';

export interface Owed {
  table: LiveTable;
  debt: Debt;
  /** The debt is void if this step has been taken meanwhile: whoever took it has recorded the debt. */
  step?: Step;
}

export function lateDebts(view: View, steps: readonly Step[]): Owed[] {
  return steps.map((step) => {
    const { table, chunk, relation } = step;
    const id = `late-${relation.oid}`;
    if (!chunk) return { table, step, debt: newDebt(id, table, 'late', piecesOf(table, false)) };
    const parent = splitParent(table, chunk);
    const moved = parent && !steps.some((other) => other.chunk === parent) && view.membership.placeOf(parent);
    const debt = newDebt(id, table, 'late', [pieceOf(table, chunk, Boolean(moved))]);
    return { table, step, debt: { ...debt, chunk: chunk.id, ...(moved && { newerThan: chunk.madeBy }) } };
  });
}

/** A chunk that was merged into a published one before it was ever seen leaves only a wider span behind. */
export function mergeDebts(view: View, { widened }: Differences): Owed[] {
  return widened.flatMap(({ chunk, known }) => {
    const table = view.selected.get(chunk.source.oid);
    if (!table || !chunk.span || !hasTime(table)) return [];
    const pieces = known.reduce(
      (left, span) => left.flatMap((piece) => without(piece, span)),
      [{ ...chunk.span, resend: false }],
    );
    const id = `merged-${chunk.oid}-${chunk.span.start}-${chunk.span.end}`;
    return pieces.length > 0 ? [{ table, debt: newDebt(id, table, 'late', pieces) }] : [];
  });
}

const LISTED = `
  SELECT pubname AS name, prrelid AS oid FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
  WHERE prrelid = ANY ($1::oid[]) AND pubname = ANY ($2)`;

/** Tells, as of now, whether a step has been taken. */
async function takenNow(db: Queryable, names: PublicationNames, steps: readonly Step[]) {
  const values = [steps.map(({ relation }) => relation.oid), [names.main, names.inserts]];
  const listed = new Set((await rows(db, LISTED, values)).map(({ name, oid }) => `${oid} ${name}`));
  return ({ relation, to }: Step) => listed.has(`${relation.oid} ${names[to]}`);
}

/** Stores debts for every slot that `concerns` accepts and whose stored selection has the table. */
export function recordDebts(
  { database, names }: Scope,
  owed: readonly Owed[],
  concerns: (slot: SlotNotes, owed: Owed) => boolean,
): Promise<void> {
  return editNotes(database, names, async (notes, db) => {
    const steps = owed.flatMap(({ step }) => (step ? [step] : []));
    const isTaken = await takenNow(db, names, steps);
    for (const slot of notes.slots) {
      const selection = slot.selection && new Selection(slot.selection);
      const recorded = new Set(slot.debts.map(({ id }) => id));
      for (const item of owed) {
        const { table, debt, step } = item;
        if (recorded.has(debt.id) || (step && isTaken(step))) continue;
        if (selection?.has(table.kind, table) && concerns(slot, item)) slot.debts.push(debt);
      }
    }
  });
}

/** The command that sends a chunk's rows again. */
export function resendCommand({ table, chunk }: Pick<Step, 'table' | 'chunk'>): string {
  const type = table.hypertable?.timeType;
  const bound = (flag: string, instant: bigint | undefined) => {
    const text = type && instant !== undefined && boundText(instant, type);
    return text ? ` --${flag} ${text}` : '';
  };
  return `hypertail snapshot ${displayName(table)}${bound('from', chunk?.span.start)}${bound('to', chunk?.span.end)}`;
}

/** What happened to a chunk's batches before their relation was published: rows to copy, or a gap to report. */
export async function auditBatches({ database }: Scope, step: Step): Promise<Owed | Gap | null> {
  const { table, chunk, relation, from, to } = step;
  if (!chunk) return null;
  const { recorded, inBatches, loose } = await countBatches(database.once, chunk, qualified(relation));
  if (from === null && recorded === null && inBatches > 0) {
    const debt = newDebt(`batches-${relation.oid}`, table, 'late', [pieceOf(table, chunk, true)]);
    return { table, debt: { ...debt, chunk: chunk.id } };
  }
  const missing = (recorded ?? 0) - inBatches - loose;
  if (to !== 'main' || missing <= 0) return null;
  return {
    kind: 'missed_batch_delete',
    table: displayName(table),
    problem: `${missing} rows left ${chunk.name} after it was compressed and before its batches were published, so their deletes may not have been sent`,
    remedy: `Clear that range downstream and run: ${resendCommand(step)}`,
  };
}
