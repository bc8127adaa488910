import { sameName } from '../../catalog/names.ts';
import { displayName } from '../../change/table.ts';
import { messageOf } from '../../errors.ts';
import type { Attempt } from '../../postgres/connect.ts';
import { isRefusal, lostRace } from '../../postgres/errors.ts';
import { markPosition } from '../../postgres/writers.ts';
import { unlessAborted, WakeableTimer } from '../../waiting.ts';
import { PieceCutter } from './cutter.ts';
import { CopyCancelled, PieceCopier, type PieceCopierOptions } from './piece-copier.ts';
import type { CopyPiece } from './pieces.ts';
import { PieceReader } from './reader.ts';
import { absentResync } from './resync.ts';
import { CopyScheduler } from './scheduler.ts';

export interface CopierOptions extends PieceCopierOptions {
  attempt: Attempt;
}

const CAUGHT_UP_FOR_MS = 1000;
const RETRY_REFUSED_MS = 10_000;
const NO_SNAPSHOT = '0:0:';

/** Works through the copy queue, a piece at a time. */
export class Copier {
  readonly #timer = new WakeableTimer();
  readonly #options: CopierOptions;
  readonly #scheduler: CopyScheduler;
  readonly #cutter: PieceCutter;
  readonly #pieces: PieceCopier;
  readonly #abandoned = new AbortController();
  #running: Promise<void> | undefined;
  #reader: PieceReader | null = null;
  #caughtUpAtMs = -Infinity;

  constructor(options: CopierOptions) {
    this.#options = options;
    this.#scheduler = new CopyScheduler(options);
    this.#cutter = new PieceCutter(options);
    this.#pieces = new PieceCopier(options);
  }

  /** `finish` ends it after the current piece, and `failed` at once. */
  run(finish: AbortSignal, failed: AbortSignal): Promise<void> {
    const signal = AbortSignal.any([failed, this.#abandoned.signal]);
    this.#running = this.#run(finish, signal).catch((error) => (signal.aborted ? undefined : Promise.reject(error)));
    return this.#running;
  }

  wake(): void {
    this.#timer.wake();
  }

  /** Gives the current piece up. It stays in the queue. */
  async abandon(): Promise<void> {
    this.#abandoned.abort();
    await this.#running;
  }

  async #run(finish: AbortSignal, signal: AbortSignal): Promise<void> {
    const { queue, poller, audit } = this.#options;
    const disconnect = () => this.#disconnect();
    signal.addEventListener('abort', disconnect);
    try {
      while (!finish.aborted && !signal.aborted) {
        // Rows that have arrived meanwhile must be queued before a piece is chosen that would show them too.
        if (queue.open.length > 0) await poller.refresh().then(() => audit.settle());
        await this.#repairAbsent(finish);
        const piece = await this.#scheduler.next();
        // A resync must be later than every event so far, also those of earlier copies and earlier runs.
        const mustCatchUp = piece?.resyncs && this.#options.merger.position <= this.#pieces.latestPosition;
        if (mustCatchUp || (piece && performance.now() - this.#caughtUpAtMs > CAUGHT_UP_FOR_MS))
          await this.#catchUp(finish);
        else if (piece) await this.#attempt(piece, signal);
        else {
          const idle = queue.open.length === 0;
          if (idle) this.#disconnect();
          await this.#timer.pause(idle ? 60_000 : 50, finish);
        }
      }
    } finally {
      signal.removeEventListener('abort', disconnect);
      this.#disconnect();
    }
  }

  #disconnect(): void {
    this.#reader?.close();
    this.#reader = null;
  }

  /** A snapshot has to be held until the stream reaches it, so the stream gets near first. */
  async #catchUp(finish: AbortSignal): Promise<bigint> {
    const { merger, database } = this.#options;
    const position = await markPosition(database);
    await unlessAborted(merger.passing(position).opened, finish).catch(() => {});
    this.#caughtUpAtMs = performance.now();
    return position;
  }

  /** The repair of a name that no table has any more is a resync without rows. */
  async #repairAbsent(finish: AbortSignal): Promise<void> {
    const { queue, poller, output } = this.#options;
    for (const task of queue.of(0) ?? []) {
      const position = await this.#catchUp(finish);
      const { selected } = await poller.refresh();
      const {
        resync,
        ranges: [range],
      } = task;
      if (finish.aborted || !resync || !range || [...selected.values()].some((table) => sameName(table, resync.name)))
        continue;
      const attempt = queue.begin(task, { range, snapshot: NO_SNAPSHOT, position, isOrdered: false, resyncs: true });
      queue.take([task], range);
      void output.emitUnordered(absentResync(resync, position))?.catch(() => {});
      this.#pieces.finalWhenDurable(attempt);
    }
  }

  async #attempt(piece: CopyPiece, signal: AbortSignal): Promise<void> {
    const { queue, gaps, attempt, log } = this.#options;
    const { task, table } = piece;
    const gapKey = `copy ${task.table}`;
    this.#reader ??= await PieceReader.open(attempt);
    try {
      await this.#copy(this.#reader, piece, signal);
      gaps.clear(gapKey);
    } catch (error) {
      this.#disconnect();
      if (signal.aborted || !(error instanceof CopyCancelled || lostRace(error) || isRefusal(error))) throw error;
      const refused = !(error instanceof CopyCancelled || lostRace(error));
      this.#scheduler.defer(task, refused ? RETRY_REFUSED_MS : 100);
      log.verbose(`A copy of ${displayName(table)} is put off: ${messageOf(error)}`);
      if (!refused) return;
      queue.release(task);
      gaps.report(gapKey, {
        kind: 'copy_refused',
        table: displayName(table),
        problem: `it cannot be copied: ${messageOf(error)}`,
        remedy: 'Fix that, for row security with BYPASSRLS. Hypertail keeps trying.',
      });
    }
  }

  async #copy(reader: PieceReader, whole: CopyPiece, signal: AbortSignal): Promise<void> {
    const { task } = whole;
    const [fromMs, rowsBefore] = [performance.now(), task.rowsDone];
    const piece = await this.#cutter.cut(reader, whole);
    try {
      await this.#pieces.copy(reader, piece, signal);
    } finally {
      this.#scheduler.copied(task, task.rowsDone - rowsBefore, fromMs);
    }
    // The stream reached the snapshot within that time, so it is near.
    if (performance.now() - fromMs < CAUGHT_UP_FOR_MS) this.#caughtUpAtMs = performance.now();
    this.#report(piece);
  }

  #report({ task, table }: CopyPiece): void {
    if (task.ranges.length > 0) return;
    const { log } = this.#options;
    if (task.reason === 'late')
      log.verbose(`Copied ${task.rowsDone} rows of ${displayName(table)} that were written before they were published`);
    else
      log.info(
        `Finished the ${task.reason === 'repair' ? 'repair' : 'snapshot'} of ${displayName(table)}: ${task.rowsDone} rows`,
      );
  }
}
