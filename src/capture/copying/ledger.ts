import type { LiveTable } from '../../catalog/inventory.ts';
import type { Config } from '../../config/schema.ts';
import { switchesFor } from '../../config/selection.ts';
import { notesOf, type SlotNotes } from '../notes.ts';
import type { View } from '../survey.ts';
import { asResend, type Debt, type Piece, subtract } from './debt.ts';

/** Part of a debt that is being copied, or whose copy a restart could still undo. */
export interface Instalment {
  debt: Debt;
  piece: Piece;
  /** Set when the sink holds its rows: the position that must be confirmed too. */
  settlesAt: bigint | null;
}

/** What is owed after a restart. `saved` is the state store's, if that is from the same run as the notes. */
export function debtsAtStart({ debts, copying }: SlotNotes, saved: readonly Debt[] | null): Debt[] {
  const progress = new Map(saved?.map((debt) => [debt.id, debt]));
  return debts
    .map((debt) => progress.get(debt.id) ?? (copying && !saved ? asResend(debt) : debt))
    .filter(({ pieces }) => pieces.length > 0);
}

/** The copies that this slot is owed. The notes say which there are, and this how far each has got. */
export class Ledger {
  /** Grows with each change that is worth storing. */
  revision = 0;
  readonly #config: Config;
  readonly #slot: string;
  readonly #debts = new Map<string, Debt>();
  readonly #unsettled = new Set<Instalment>();
  #byTable: Map<number, Debt[]> | null = null;

  constructor(config: Config, slot: string) {
    this.#config = config;
    this.#slot = slot;
  }

  /** Those that have rows left to copy. */
  get open(): Debt[] {
    return [...this.#debts.values()].filter(({ pieces }) => pieces.length > 0);
  }

  /** Those, and the ones whose last rows are on their way. */
  get unfinished(): Debt[] {
    const inHand = new Set([...this.#unsettled].map(({ debt }) => debt));
    return [...this.#debts.values()].filter((debt) => debt.pieces.length > 0 || inHand.has(debt));
  }

  /** The ids of those that no restart needs. */
  get paid(): Set<string> {
    return new Set(this.stored().flatMap(({ id, pieces }) => (pieces.length > 0 ? [] : [id])));
  }

  of(table: number): readonly Debt[] | undefined {
    if (!this.#byTable) {
      this.#byTable = new Map();
      for (const debt of this.open) this.#byTable.set(debt.table, [...(this.#byTable.get(debt.table) ?? []), debt]);
    }
    return this.#byTable.get(table);
  }

  /** Takes in the debts that are new in the notes, and forgets those that have left them. */
  sync(view: View): void {
    const noted = new Map(notesOf(view.notes, this.#slot)?.debts.map((debt) => [debt.id, debt]));
    for (const id of this.#debts.keys()) if (!noted.has(id)) this.#debts.delete(id);
    for (const [id, debt] of noted) if (!this.#debts.has(id)) this.#debts.set(id, { ...debt });
    for (const debt of this.#debts.values()) {
      const table = view.selected.get(debt.table);
      if (!table || !this.#isWanted(debt, table)) debt.pieces = [];
      // Its changes must not be left out for a copy that cannot be made.
      else if (!table.readable) debt.pieces = asResend(debt).pieces;
    }
    this.#changed();
  }

  setPieces(debt: Debt, pieces: Piece[]): void {
    debt.pieces = pieces;
    this.#changed();
  }

  /** From now on a restart takes these rows for possibly sent. */
  begin(debt: Debt, piece: Piece): Instalment {
    const instalment = { debt, piece, settlesAt: null };
    this.#unsettled.add(instalment);
    this.#changed();
    return instalment;
  }

  end(instalment: Instalment): void {
    this.#unsettled.delete(instalment);
    this.#changed();
  }

  confirmed(lsn: bigint): void {
    for (const instalment of this.#unsettled) {
      if (instalment.settlesAt !== null && instalment.settlesAt <= lsn) this.end(instalment);
    }
  }

  /** The debts as a restart should find them. */
  stored(): Debt[] {
    const unsettled = [...this.#unsettled];
    return [...this.#debts.values()].map((debt) => {
      const again = unsettled.filter((one) => one.debt === debt).map(({ piece }) => ({ ...piece, resend: true }));
      return { ...debt, pieces: [...again, ...again.reduce(subtract, debt.pieces)] };
    });
  }

  #isWanted({ reason }: Debt, table: LiveTable): boolean {
    return switchesFor(this.#config, table.kind)[reason === 'late' ? 'insert' : 'read'];
  }

  #changed(): void {
    this.#byTable = null;
    this.revision++;
  }
}
