import { displayName } from '../../change/table.ts';
import type { SnapshotProgress } from '../../ops/status.ts';
import type { View } from '../survey.ts';
import { chunksIn, type Debt } from './debt.ts';

/** Works out how far each snapshot is, and how fast it goes. */
export class ProgressMeter {
  /** The first look at each debt under way. */
  readonly #starts = new WeakMap<Debt, { atMs: number; rows: number }>();
  readonly #totals = new WeakMap<Debt, { rows: number; chunks: number }>();

  measure(debts: readonly Debt[], view: View): SnapshotProgress[] {
    return debts.flatMap((debt) => {
      const table = view.selected.get(debt.table);
      if (!table || debt.reason === 'late') return [];
      if (!this.#totals.has(debt)) {
        const left = table.hypertable ? [...new Set(debt.pieces.flatMap((piece) => chunksIn(table, piece)))] : [table];
        const rows = left.reduce((sum, { estimatedRows }) => sum + estimatedRows, debt.rowsDone);
        this.#totals.set(debt, { rows, chunks: debt.chunksDone + left.length });
      }
      const { rows: total = 0, chunks = 0 } = this.#totals.get(debt) ?? {};
      const { rowsDone: rows, chunksDone } = debt;
      const nowMs = performance.now();
      const earlier = this.#starts.get(debt);
      const start = earlier && earlier.rows < rows ? earlier : { atMs: nowMs, rows };
      this.#starts.set(debt, start);
      const rowsPerSecond = nowMs > start.atMs ? ((rows - start.rows) * 1000) / (nowMs - start.atMs) : 0;
      // Without statistics, the chunks that are done stand for the rest.
      const estimatedRows =
        total > rows ? total : Math.round(chunksDone > 0 ? (rows * Math.max(chunks, chunksDone)) / chunksDone : rows);
      const secondsLeft = rowsPerSecond > 0 && estimatedRows > rows ? (estimatedRows - rows) / rowsPerSecond : null;
      const figures = {
        rows,
        estimatedRows,
        chunksDone,
        chunks: Math.max(chunks, chunksDone),
        rowsPerSecond,
        secondsLeft,
      };
      return [{ table: displayName(table), ...figures }];
    });
  }
}
