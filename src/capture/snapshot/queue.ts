import type { LiveTable } from '../../catalog/inventory.ts';
import type { Config } from '../../config/schema.ts';
import { switchesFor } from '../../config/selection.ts';
import type { CopyRange, CopyTask, StreamState } from '../../state/schema.ts';
import { asResend, subtract } from './ranges.ts';

/** A range that is being copied, or whose copy a restart could still undo. */
export interface CopyAttempt {
  readonly taskId: string;
  readonly range: CopyRange;
}

type Entry = { -readonly [Key in keyof CopyTask]: CopyTask[Key] };

/** The tasks after a restart. `saved` is the stored offset's, if that is from the same run as the stream's record. */
export function tasksAtStart({ tasks, copying }: StreamState, saved: readonly CopyTask[] | null): CopyTask[] {
  const progress = new Map(saved?.map((task) => [task.id, task]));
  return tasks
    .map((task) => progress.get(task.id) ?? (copying && !saved ? { ...task, ranges: asResend(task.ranges) } : task))
    .filter(({ ranges, resync }) => ranges.length > 0 || resync);
}

/** The copies that this slot still needs. The stored state says which there are, and this how far each has got. */
export class CopyQueue {
  /** Grows with each change that is worth storing. */
  revision = 0;
  readonly #config: Config;
  readonly #tasks = new Map<string, Entry>();
  /** With the position that must be confirmed before it is final, once the sink holds its rows. */
  readonly #attempts = new Map<CopyAttempt, bigint | null>();
  #byTable: Map<number, CopyTask[]> | null = null;

  constructor(config: Config) {
    this.#config = config;
  }

  /** The tasks that have rows left to copy. */
  get open(): CopyTask[] {
    return [...this.#tasks.values()].filter(({ ranges }) => ranges.length > 0);
  }

  /** Those, and the ones whose last rows are on their way. */
  get unfinished(): CopyTask[] {
    const attempted = new Set([...this.#attempts.keys()].map(({ taskId }) => taskId));
    return [...this.#tasks.values()].filter(({ id, ranges }) => ranges.length > 0 || attempted.has(id));
  }

  /** With those that are finished and still stored, which a crash could bring back. */
  get all(): CopyTask[] {
    return [...this.#tasks.values()];
  }

  /** The ids of the tasks that no restart needs. */
  get finished(): Set<string> {
    return new Set(this.stored().flatMap(({ id, ranges }) => (ranges.length > 0 ? [] : [id])));
  }

  of(table: number): readonly CopyTask[] | undefined {
    if (!this.#byTable) {
      this.#byTable = new Map();
      for (const task of this.open) this.#byTable.set(task.table, [...(this.#byTable.get(task.table) ?? []), task]);
    }
    return this.#byTable.get(table);
  }

  /** Takes in the stored tasks that are new, and forgets those that are no longer stored. */
  sync(stored: readonly CopyTask[], selected: ReadonlyMap<number, LiveTable>): void {
    const ids = new Set(stored.map(({ id }) => id));
    for (const id of this.#tasks.keys()) if (!ids.has(id)) this.#tasks.delete(id);
    for (const task of stored) if (!this.#tasks.has(task.id)) this.#tasks.set(task.id, { ...task });
    for (const task of this.#tasks.values()) {
      // Only sending it ends a repair, whatever the `events` keys say.
      if (task.resync) continue;
      const table = selected.get(task.table);
      if (!table || !switchesFor(this.#config, table.kind)[task.reason === 'late' ? 'insert' : 'read'])
        task.ranges = [];
      // Its changes must not be left out for a copy that cannot be made.
      else if (!table.readable) task.ranges = asResend(task.ranges);
    }
    this.#changed();
  }

  /** From now on a restart takes these rows for possibly sent. */
  begin({ id, reason }: CopyTask, range: CopyRange): CopyAttempt {
    const attempt: CopyAttempt = { taskId: id, range: reason === 'late' ? { ...range, interrupted: true } : range };
    this.#attempts.set(attempt, null);
    this.#changed();
    return attempt;
  }

  /** A snapshot now covers this range of these tasks. */
  take(tasks: readonly CopyTask[], range: CopyRange): void {
    for (const { id } of tasks) this.#update(id, ({ ranges }) => ({ ranges: subtract(ranges, range) }));
  }

  count({ id }: CopyTask, rows: number, chunks = 0): void {
    const task = this.#tasks.get(id);
    if (task) Object.assign(task, { rowsDone: task.rowsDone + rows, chunksDone: task.chunksDone + chunks });
  }

  /** After `take`, changes have passed that the next copy will show too, so the range is then sent as a repeat. */
  fail(attempt: CopyAttempt, wasTaken: boolean): void {
    if (wasTaken) this.#update(attempt.taskId, ({ ranges }) => ({ ranges: [...asResend([attempt.range]), ...ranges] }));
    this.#attempts.delete(attempt);
    this.#changed();
  }

  /** The sink holds the attempt's rows, which were current at `position`. */
  delivered(attempt: CopyAttempt, position: bigint): void {
    this.#attempts.set(attempt, position);
  }

  confirmed(position: bigint): void {
    for (const [attempt, finalAt] of this.#attempts) {
      if (finalAt !== null && finalAt <= position && this.#attempts.delete(attempt)) this.#changed();
    }
  }

  /** Stops leaving out the changes of a task that cannot be copied for now. */
  release({ id }: CopyTask): void {
    this.#update(id, ({ ranges }) => ({ ranges: asResend(ranges) }));
  }

  /** The tasks as a restart should find them. */
  stored(): CopyTask[] {
    const attempts = [...this.#attempts.keys()];
    return [...this.#tasks.values()].map((task) => {
      const again = asResend(attempts.filter(({ taskId }) => taskId === task.id).map(({ range }) => range));
      return { ...task, ranges: [...again, ...again.reduce(subtract, task.ranges)] };
    });
  }

  #update(id: string, change: (task: CopyTask) => Partial<Entry>): void {
    const task = this.#tasks.get(id);
    if (task) Object.assign(task, change(task));
    this.#changed();
  }

  #changed(): void {
    this.#byTable = null;
    this.revision++;
  }
}
