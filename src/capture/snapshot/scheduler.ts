import { sameName } from '../../catalog/names.ts';
import { displayName } from '../../change/table.ts';
import type { Config } from '../../config/schema.ts';
import type { Logger } from '../../logger.ts';
import { describeHolders } from '../../postgres/locks.ts';
import type { Queryable } from '../../postgres/sql.ts';
import { openWriters, stillOpen, type Writer } from '../../postgres/writers.ts';
import type { CopyTask } from '../../state/schema.ts';
import { isPlaced } from '../publications/plan.ts';
import type { CatalogPoller } from '../publications/poller.ts';
import { byPriority, type CopyPiece, nextPiece, relationsOf } from './pieces.ts';
import type { CopyQueue } from './queue.ts';

const SLOW_WRITERS_MS = 10_000;

export interface SchedulerOptions {
  config: Config;
  database: Queryable;
  poller: CatalogPoller;
  queue: CopyQueue;
  log: Logger;
}

interface Wait {
  /** The relations, as text. */
  key: string;
  writers: Writer[];
  warnAtMs: number;
}

/** Picks the next piece that can be copied now. One that has to wait does not hold the others back. */
export class CopyScheduler {
  readonly #settings: Config['postgresql']['snapshot'];
  readonly #database: Queryable;
  readonly #poller: CatalogPoller;
  readonly #queue: CopyQueue;
  readonly #log: Logger;
  readonly #notBeforeMs = new WeakMap<CopyTask, number>();
  readonly #waits = new WeakMap<CopyTask, Wait>();
  /** Until then, further rows would exceed `rowspersecond`. */
  #pausedUntilMs = 0;

  constructor({ config, database, poller, queue, log }: SchedulerOptions) {
    this.#settings = config.postgresql.snapshot;
    this.#database = database;
    this.#poller = poller;
    this.#queue = queue;
    this.#log = log;
  }

  defer(task: CopyTask, ms: number): void {
    this.#notBeforeMs.set(task, performance.now() + ms);
  }

  /** Counts the rows of a piece against the limit on the rate. A late chunk's are live changes, and are exempt. */
  copied({ reason }: CopyTask, rows: number, fromMs: number): void {
    const { rowspersecond } = this.#settings;
    if (rowspersecond > 0 && reason !== 'late') this.#pausedUntilMs = fromMs + (1000 * rows) / rowspersecond;
  }

  async next(): Promise<CopyPiece | null> {
    const newestFirst = this.#settings.order === 'newest_first';
    for (const task of byPriority(this.#queue.open, newestFirst)) {
      if (task.reason !== 'late' && performance.now() < this.#pausedUntilMs) break;
      const { selected, membership } = this.#poller.view;
      const table = selected.get(task.table);
      if (!table?.readable || performance.now() < (this.#notBeforeMs.get(task) ?? 0)) continue;
      if (task.resync && !sameName(task.resync.name, table)) continue;
      const piece = nextPiece(task, table, this.#queue.of(task.table) ?? [], newestFirst);
      if (!piece) continue;
      // What this role cannot move stays as it is, and is copied all the same.
      const published = relationsOf(piece).every(
        (relation) => !table.owned || !table.logged || isPlaced(membership, table, relation),
      );
      if (published && (await this.#writersHaveEnded(piece))) return piece;
    }
    return null;
  }

  /** What a transaction wrote before the publication is not in the stream, so the copy has to see it. */
  async #writersHaveEnded(piece: CopyPiece): Promise<boolean> {
    const { task, table } = piece;
    const database = this.#database;
    const oids = table.partitions ?? relationsOf(piece).map(({ oid }) => oid);
    const earlier = this.#waits.get(task);
    const key = oids.join();
    const wait =
      earlier?.key === key
        ? { ...earlier, writers: await stillOpen(database, oids, earlier.writers) }
        : { key, writers: await openWriters(database, oids), warnAtMs: performance.now() + SLOW_WRITERS_MS };
    if (wait.writers.length > 0 && performance.now() > wait.warnAtMs) {
      this.#log.warn(
        `A copy of ${displayName(table)} waits for open transactions to end: ${describeHolders(wait.writers)}`,
      );
      wait.warnAtMs = Infinity;
    }
    this.#waits.set(task, wait);
    return wait.writers.length === 0;
  }
}
