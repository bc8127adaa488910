import type { SnapshotProgress } from '../ops/status.ts';
import type { Lineage } from '../postgres/replication.ts';
import type { CopyTask } from '../state/schema.ts';
import type { StateStore } from '../state/store.ts';
import { SerialQueue } from '../waiting.ts';
import type { CopyQueue } from './snapshot/queue.ts';
import { withoutFinished } from './snapshot/repairs.ts';

export interface StateSaverOptions {
  store: StateStore;
  queue: CopyQueue;
  lineage: Lineage;
  /** Where the stream starts. */
  from: bigint;
  /** Stores the catalog cache if it has changed. */
  saveCatalog(): Promise<void>;
}

const PROGRESS_EVERY_MS = 2000;

/** Decides when to store what a restart needs: the offset, the catalog cache and the copy queue. */
export class StateSaver {
  readonly #options: StateSaverOptions;
  readonly #serial = new SerialQueue();
  #position: bigint;
  #queueRevision = -1;
  #isMarkedCopying = false;
  #progress = { text: '[]', atMs: 0 };

  constructor(options: StateSaverOptions) {
    this.#options = options;
    this.#position = options.from;
  }

  /** The latest stored position, which may be confirmed. */
  get position(): bigint {
    return this.#position;
  }

  /** Stores all that is needed to start again from `position`. */
  save(position = this.#position): Promise<void> {
    return this.#serial.run(() => this.#save(position > this.#position ? position : this.#position));
  }

  /**
   * Called before rows are copied, so that a restart knows that they may have been sent. The stream's record has all
   * tasks, so writing it for each of many small pieces would be slow. Unless the queue must be stored `exactly`, the
   * record is therefore only marked as outdated, and the offset has the rest.
   */
  async saveCopying(exactly: boolean): Promise<void> {
    await this.#serial.run(async () => {
      if (!exactly && !this.#isMarkedCopying) await this.#options.store.updateStream(() => ({ copying: true }));
      // The latest revision may be in the offset alone.
      if (exactly && this.#isMarkedCopying) this.#queueRevision = -1;
      this.#isMarkedCopying = !exactly;
    });
    await this.save();
  }

  /** Removes the finished tasks, and stores the progress for `hypertail status`. Resolves to whether it wrote. */
  async saveProgress(progress: readonly SnapshotProgress[]): Promise<boolean> {
    const { finished } = this.#options.queue;
    const text = JSON.stringify(progress);
    const isDue = progress.length === 0 || performance.now() - this.#progress.atMs > PROGRESS_EVERY_MS;
    if (finished.size === 0 && !(isDue && text !== this.#progress.text)) return false;
    await this.#serial.run(() =>
      this.#options.store.updateStream((stream) => {
        const { tasks, gaps } = withoutFinished(stream, finished);
        // No copy can begin for a task that is not stored.
        if (tasks.length === 0) this.#isMarkedCopying = false;
        const copying = stream.copying && tasks.length > 0;
        return { tasks: this.#current(tasks), gaps, progress: [...progress], copying };
      }),
    );
    this.#progress = { text, atMs: performance.now() };
    return true;
  }

  /** After this a restart needs no stored offset to go on exactly. */
  async saveStop(stoppedAfter: string | null): Promise<void> {
    await this.save();
    const { finished } = this.#options.queue;
    await this.#options.store.updateStream((stream) => {
      const left = withoutFinished(stream, finished);
      const tasks = this.#current(left.tasks);
      const progress = tasks.length > 0 ? stream.progress : [];
      return { tasks, gaps: left.gaps, progress, copying: false, stoppedAt: this.#position, stoppedAfter };
    });
  }

  #current(stored: readonly CopyTask[]): CopyTask[] {
    const current = new Map(this.#options.queue.stored().map((task) => [task.id, task]));
    return stored.map((task) => current.get(task.id) ?? task);
  }

  async #save(position: bigint): Promise<void> {
    const { store, queue, lineage, saveCatalog } = this.#options;
    await saveCatalog();
    const { revision } = queue;
    if (position === this.#position && revision === this.#queueRevision) return;
    if (revision !== this.#queueRevision && !this.#isMarkedCopying)
      await store.updateStream(({ tasks }) => ({ tasks: this.#current(tasks), copying: false }));
    await store.saveOffset({ systemId: lineage.systemId, timeline: lineage.timeline, position, tasks: queue.stored() });
    this.#position = position;
    this.#queueRevision = revision;
  }
}
