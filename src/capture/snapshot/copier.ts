import { setTimeout as sleep } from 'node:timers/promises';
import { sameName } from '../../catalog/names.ts';
import type { Server } from '../../catalog/server.ts';
import type { Shapes } from '../../catalog/shapes.ts';
import type { ChangeOutput } from '../../change/output.ts';
import { displayName } from '../../change/table.ts';
import { messageOf } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import type { Attempt } from '../../postgres/connect.ts';
import { isRefusal, lostRace } from '../../postgres/errors.ts';
import type { Database } from '../../postgres/side-channel.ts';
import { one } from '../../postgres/sql.ts';
import { Visibility } from '../../postgres/visibility.ts';
import { markPosition } from '../../postgres/writers.ts';
import { unlessAborted, WakeableTimer } from '../../waiting.ts';
import type { TableAudit } from '../gaps/audit.ts';
import type { GapRegistry } from '../gaps/registry.ts';
import type { CatalogPoller } from '../publications/poller.ts';
import { copyRestriction } from '../publications/restrictions.ts';
import { interruptionDoubts, snapshotDoubts } from './doubts.ts';
import type { OpenCopy, SnapshotMerger } from './merger.ts';
import { type CopyPiece, describePiece } from './pieces.ts';
import type { CopyAttempt, CopyQueue } from './queue.ts';
import { PieceReader } from './reader.ts';
import { absentResync, pieceResync } from './resync.ts';
import { CopyScheduler } from './scheduler.ts';
import { sendPiece } from './sender.ts';

export interface CopierOptions {
  database: Database;
  attempt: Attempt;
  server: Server;
  poller: CatalogPoller;
  shapes: Shapes;
  queue: CopyQueue;
  merger: SnapshotMerger;
  gaps: GapRegistry;
  audit: Pick<TableAudit, 'settle' | 'copying'>;
  output: ChangeOutput;
  batchSize: number;
  log: Logger;
  /** Stores the queue, so that a restart knows which rows may have been sent. */
  saveQueue(): Promise<void>;
  onPieceDone(): void;
}

/** A copy that waits for the sink this long gives way to a statement that waits for its locks. */
const STALLED_MS = 5000;
const CAUGHT_UP_FOR_MS = 1000;
const RETRY_REFUSED_MS = 10_000;

class CopyCancelled extends Error {}

/** Works through the copy queue, a piece at a time. */
export class Copier {
  readonly #timer = new WakeableTimer();
  readonly #options: CopierOptions;
  readonly #scheduler: CopyScheduler;
  readonly #abandoned = new AbortController();
  #running: Promise<void> | undefined;
  #reader: PieceReader | null = null;
  #caughtUpAtMs = -Infinity;
  #latestCopy = 0n;
  #snapshotBegun = false;

  constructor(options: CopierOptions) {
    this.#options = options;
    this.#scheduler = new CopyScheduler(options.database, options.poller, options.queue, options.log);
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
        const mustCatchUp = piece?.task.resync && this.#options.merger.position <= this.#latestCopy;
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
      const attempt = queue.begin(task, range);
      queue.take([task], range);
      void output.emitUnordered(absentResync(resync, position))?.catch(() => {});
      this.#finalWhenDurable(attempt, position);
    }
  }

  #finalWhenDurable(attempt: CopyAttempt, position: bigint): void {
    const { queue, output, onPieceDone } = this.#options;
    void output.durable().then(
      () => {
        queue.delivered(attempt, position);
        onPieceDone();
      },
      () => {},
    );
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

  async #copy(reader: PieceReader, piece: CopyPiece, signal: AbortSignal): Promise<void> {
    const { queue, gaps, merger, saveQueue } = this.#options;
    const { task, range, alsoCovers } = piece;
    await reader.lock(piece);
    this.#options.log.debug(describePiece(piece));
    for (const doubt of interruptionDoubts(piece, merger.position)) gaps.record(doubt);
    const attempt = queue.begin(task, range);
    let copy: OpenCopy | undefined;
    try {
      await saveQueue();
      copy = await this.#takeSnapshot(reader, piece, signal);
      if (!copy) throw new CopyCancelled('its chunks have changed');
      const open = copy;
      await this.#unlessBlocking(reader, open, signal, (watched) => this.#send(reader, piece, open, watched));
    } catch (error) {
      queue.fail(attempt, copy !== undefined);
      throw error;
    } finally {
      copy?.done.open();
    }
    await reader.finish();
    for (const covered of [task, ...alsoCovers])
      queue.count(covered, 0, piece.table.hypertable ? piece.chunks.length : 1);
    this.#finalWhenDurable(attempt, copy.position);
    this.#report(piece);
  }

  /** Takes the snapshot at a moment when the stream has passed nothing of this table that it does not see. */
  #takeSnapshot(reader: PieceReader, piece: CopyPiece, signal: AbortSignal): Promise<OpenCopy | undefined> {
    const { merger, queue, database, server, poller, shapes, output } = this.#options;
    const { task, table, range, alsoCovers } = piece;
    return merger.pausing(task.table, async () => {
      const { boundary } = merger;
      let unseen = poller.visibility ? merger.unseenBy(poller.visibility) : [];
      for (let round = 0; unseen.length > 0; round++) {
        if (round > 0) await sleep(Math.min(round, 100), undefined, { signal });
        const { text } = await one<{ text: string }>(database, 'SELECT pg_current_snapshot()::text AS text');
        const now = new Visibility(text);
        unseen = unseen.filter((xid) => !now.sees(xid));
      }
      const visibility = await reader.snapshot(piece, server);
      if (!visibility) return undefined;
      const position = await markPosition(database);
      this.#latestCopy = position;
      if (task.resync) {
        const source = poller.cache.sourceFor(table);
        const shape = await shapes.current(reader.client, source);
        // Waiting for the sink here would hold the locks where nothing watches them.
        void output.emitUnordered(pieceResync(piece, shape.named(source, table), boundary, position))?.catch(() => {});
      }
      queue.take([task, ...alsoCovers], range);
      this.#options.audit.copying(task.table);
      // After a resync the consumer holds nothing of the range, so the changes that the snapshot sees are left to it.
      const copied = task.resync ? { ...range, resend: false } : range;
      return merger.open({
        table: task.table,
        range: copied,
        chunk: task.chunk,
        isAttached: task.attached !== undefined,
        visibility,
        position,
      });
    });
  }

  async #send(reader: PieceReader, piece: CopyPiece, copy: OpenCopy, signal: AbortSignal): Promise<void> {
    const { queue, poller, shapes, output, batchSize, server, merger, gaps } = this.#options;
    const { task } = piece;
    const waitedFromMs = performance.now();
    await unlessAborted(copy.turn.opened, signal);
    const wasNear = performance.now() - waitedFromMs < CAUGHT_UP_FOR_MS;
    for (const doubt of await snapshotDoubts(reader.client, piece, merger.attachedWritesOf(task.table), copy.position))
      gaps.record(doubt);
    const isSnapshot = task.reason === 'snapshot';
    const snapshots = queue.open.filter(({ reason }) => reason === 'snapshot');
    const opening = this.#snapshotBegun ? 'first_in_data_collection' : 'first';
    const closing = snapshots.length > 0 ? 'last_in_data_collection' : 'last';
    await sendPiece(reader, shapes, output, {
      piece,
      source: poller.cache.sourceFor(piece.table),
      restriction: await copyRestriction(reader.client, server, poller.view.membership.configured.name, piece.table),
      lsn: copy.position,
      first: isSnapshot && task.rowsDone === 0 ? opening : null,
      last: isSnapshot && task.ranges.length === 0 ? closing : null,
      batchSize,
      signal,
      onRows: (count) => queue.count(task, count),
    });
    if (isSnapshot) this.#snapshotBegun = snapshots.length > 0 && (this.#snapshotBegun || task.rowsDone > 0);
    if (wasNear && performance.now() - waitedFromMs < CAUGHT_UP_FOR_MS) this.#caughtUpAtMs = performance.now();
  }

  /** Aborts `work` if the sink or the stream stalls while the reader's locks keep a user's statement waiting. */
  async #unlessBlocking(
    reader: PieceReader,
    { turn }: OpenCopy,
    signal: AbortSignal,
    work: (signal: AbortSignal) => Promise<void>,
  ): Promise<void> {
    const { output, database } = this.#options;
    const watched = new AbortController();
    const abort = () => watched.abort(signal.reason);
    signal.addEventListener('abort', abort);
    const startMs = performance.now();
    const timer = setInterval(async () => {
      const stalledMs = turn.isOpen ? output.stalledMs : performance.now() - startMs;
      const blocks = stalledMs >= STALLED_MS && (await reader.isBlockingOthers(database).catch(() => false));
      if (blocks)
        watched.abort(new CopyCancelled('the sink or the stream is slow, and a statement waits for its locks'));
    }, 1000);
    try {
      signal.throwIfAborted();
      await work(watched.signal);
    } finally {
      clearInterval(timer);
      signal.removeEventListener('abort', abort);
    }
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
