import { displayName } from '../../change/table.ts';
import type { SnapshotProgress } from '../../ops/status.ts';
import type { CopyTask } from '../../state/schema.ts';
import type { CatalogView } from '../publications/poller.ts';
import { chunksIn } from './ranges.ts';

/** Works out how far each snapshot is, and how fast it goes. */
export class ProgressMeter {
  /** The first look at each task under way. */
  readonly #starts = new WeakMap<CopyTask, { atMs: number; rows: number }>();
  readonly #totals = new WeakMap<CopyTask, { rows: number; chunks: number }>();

  measure(tasks: readonly CopyTask[], view: CatalogView): SnapshotProgress[] {
    return tasks.flatMap((task) => {
      const table = view.selected.get(task.table);
      if (!table || task.reason === 'late') return [];
      if (!this.#totals.has(task)) {
        const left = table.hypertable ? [...new Set(task.ranges.flatMap((range) => chunksIn(table, range)))] : [table];
        const rows = left.reduce((sum, { estimatedRows }) => sum + estimatedRows, task.rowsDone);
        this.#totals.set(task, { rows, chunks: task.chunksDone + left.length });
      }
      const { rows: total = 0, chunks = 0 } = this.#totals.get(task) ?? {};
      const { rowsDone: rows, chunksDone } = task;
      const nowMs = performance.now();
      const earlier = this.#starts.get(task);
      const start = earlier && earlier.rows < rows ? earlier : { atMs: nowMs, rows };
      this.#starts.set(task, start);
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
