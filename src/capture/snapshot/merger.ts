import type { Chunk } from '../../catalog/cache.ts';
import { ALL_TIME, covers, instantOf } from '../../catalog/time.ts';
import type { Change, RowChange } from '../../change/change.ts';
import type { Pending } from '../../change/output.ts';
import { NO_ROW, type Tuple } from '../../change/tuple.ts';
import { Visibility } from '../../postgres/visibility.ts';
import type { CopyRange, CopyTask } from '../../state/schema.ts';
import { Latch } from '../../waiting.ts';
import { AttachedWrites } from './attached-writes.ts';
import { placer } from './axis.ts';
import type { CopyAttempt, CopyQueue } from './queue.ts';
import { resent } from './ranges.ts';

/** Where a streamed row is. */
export interface RowLocation {
  /** The oid of the table or materialization. */
  table: number;
  chunk: Chunk | null;
  timeIndex: number;
}

export interface MergedOutput {
  send(change: Change): Pending;
  /** The row is sent for the first time, but the stream lacks its large values. */
  incomplete(change: RowChange, location: RowLocation): void;
}

/** A copy whose snapshot has been taken. */
export interface OpenCopy {
  table: number;
  range: CopyRange;
  /** As in its task. */
  chunk: number | undefined;
  /** It is of an attached partition. */
  isAttached?: boolean;
  visibility: Visibility;
  /** A position after the commit of every transaction that the snapshot sees. */
  position: bigint;
  /** A restart reads its remaining rows anew, so no change to them may be sent before it is done, not even an insert. */
  isOrdered: boolean;
  /** Opens when the stream has passed the position, or is waiting for this copy. */
  turn: Latch;
  /** Opens when its rows have been sent, or it has been given up. */
  done: Latch;
}

function contains(
  range: CopyRange,
  lateChunk: number | undefined,
  { chunk, timeIndex }: RowLocation,
  { table, before, beforeIsKey }: RowChange,
  row: Tuple,
): boolean {
  if (range.relation !== undefined && range.relation !== chunk?.oid) return false;
  // A dropped chunk of the same span has an older id, or has left its own to the late one.
  const isFormer =
    chunk && lateChunk !== undefined && !chunk.live && (chunk.id < lateChunk || !chunk.source.chunks.has(chunk));
  if (range.relation === undefined && isFormer) return false;
  if (covers(range, ALL_TIME)) return true;
  const { axis } = range;
  if (axis) {
    // A row without the axis cannot be placed. Its change is sent, and the next piece finds that the axis is gone.
    const lacks = (name: string) => row.isNull(table.columns.findIndex((column) => column.name === name));
    if (row === before && beforeIsKey && axis.columns.some(lacks)) return false;
    const ordinal = placer(axis, table.columns)?.(row);
    return ordinal !== undefined && range.start <= ordinal && ordinal < range.end;
  }
  const time = chunk?.source.timeType ? row.at(timeIndex) : null;
  if (typeof time !== 'string') return true;
  const instant = instantOf(time);
  return range.start <= instant && instant < range.end;
}

/** Whether the old row or the new is in the range. */
const touches = (range: CopyRange, lateChunk: number | undefined, location: RowLocation, change: RowChange) =>
  [change.before, change.after].some((row) => row && contains(range, lateChunk, location, change, row));

/**
 * Merges copies with the stream, by what each copy's snapshot sees. Positions alone cannot tell, because a transaction
 * is in the WAL a moment before other sessions see it.
 */
export class SnapshotMerger {
  /** Every transaction that committed before this position has passed through here. */
  position: bigint;
  readonly #queue: Pick<CopyQueue, 'of' | 'forgetSkip'>;
  #copies: OpenCopy[] = [];
  #paused: { table: number; until: Latch } | null = null;
  #waiting: { lsn: bigint; latch: Latch }[] = [];
  /** Transactions that the stream has had, and that were not yet seen to be visible. */
  #streamed: number[] = [];
  #latestCommit = 0n;
  readonly #attachedWrites = new Map<number, AttachedWrites>();

  constructor(queue: Pick<CopyQueue, 'of' | 'forgetSkip'>, position: bigint) {
    this.position = position;
    this.#queue = queue;
  }

  /** Every change that has passed through here belongs to a transaction that commits before this position. */
  get boundary(): bigint {
    return this.#latestCommit < this.position ? this.position : this.#latestCommit + 1n;
  }

  began(xid: number, commitLsn: bigint): void {
    this.#streamed.push(xid);
    this.#latestCommit = commitLsn;
  }

  /** A commit can be in the stream a moment before it is visible. Gives those that are not visible yet. */
  unseenBy(visibility: Visibility): readonly number[] {
    this.#streamed = this.#streamed.filter((xid) => !visibility.sees(xid));
    return [...this.#streamed];
  }

  reached(lsn: bigint): void {
    if (lsn > this.position) this.position = lsn;
    if (this.#waiting.length > 0) {
      for (const waiter of this.#waiting) if (waiter.lsn <= lsn) waiter.latch.open();
      this.#waiting = this.#waiting.filter(({ latch }) => !latch.isOpen);
    }
    if (this.#copies.length === 0) return;
    this.#copies = this.#copies.filter(({ position, done }) => !done.isOpen || position > lsn);
    for (const table of this.#attachedWrites.keys()) if (!this.watches(table)) this.#attachedWrites.delete(table);
  }

  /** Opens when the stream has passed a position. */
  passing(lsn: bigint, latch = new Latch()): Latch {
    if (lsn <= this.position) latch.open();
    else this.#waiting.push({ lsn, latch });
    return latch;
  }

  /** Holds the stream at a table's next change while `work` runs. */
  async pausing<T>(table: number, work: () => Promise<T>): Promise<T> {
    const until = new Latch();
    this.#paused = { table, until };
    try {
      return await work();
    } finally {
      this.#paused = null;
      until.open();
    }
  }

  open({ table, chunk, attached }: CopyTask, { range, snapshot, position, isOrdered, resyncs }: CopyAttempt): OpenCopy {
    const copy = {
      table,
      chunk,
      isAttached: attached !== undefined,
      // After a resync the consumer holds nothing of the range, so the changes that the snapshot sees are left to it.
      range: resyncs ? { ...range, resend: false } : range,
      visibility: new Visibility(snapshot),
      position,
      isOrdered,
      turn: this.passing(position),
      done: new Latch(),
    };
    this.#copies.push(copy);
    return copy;
  }

  watches(table: number): boolean {
    return (
      this.#queue.of(table) !== undefined ||
      (this.#copies.length > 0 && this.#copies.some((copy) => copy.table === table))
    );
  }

  /** Sends a change on, leaves it to a copy that shows its effect, or holds it until the row that it changes is sent. */
  pass(change: RowChange, location: RowLocation, next: MergedOutput): Pending {
    const wait = this.#paused?.table === location.table ? this.#paused.until : this.#copyToWaitFor(change, location);
    if (wait) return wait.opened.then(() => this.pass(change, location, next));
    if (!location.chunk) this.#noteWrite(location.table, change);
    this.#checkSkips(change, location);
    const { before, after } = change;
    const oldIsLeft = this.#isLeftToCopy(change, location, before ?? after ?? NO_ROW);
    const newIsLeft = before && after ? this.#isLeftToCopy(change, location, after) : oldIsLeft;
    if (oldIsLeft === newIsLeft) return oldIsLeft ? undefined : next.send(change);
    // An update that crosses the edge of what has been copied.
    if (oldIsLeft && after?.hasUnchanged) next.incomplete(change, location);
    return next.send(oldIsLeft ? { ...change, op: 'insert', before: null } : { ...change, op: 'delete', after: null });
  }

  attachedWritesOf(table: number): AttachedWrites {
    return this.#attachedWrites.get(table) ?? new AttachedWrites();
  }

  #noteWrite(table: number, change: RowChange): void {
    // The task leaves the queue when its snapshot is taken, which can be before the stream has the writes that it sees.
    const isAwaited = () =>
      this.#queue.of(table)?.some(({ attached }) => attached) ||
      this.#copies.some((copy) => copy.table === table && copy.isAttached);
    if (!this.#attachedWrites.has(table) && isAwaited()) this.#attachedWrites.set(table, new AttachedWrites());
    this.#attachedWrites.get(table)?.add(change);
  }

  #copyToWaitFor(change: RowChange, location: RowLocation): Latch | undefined {
    const { op, before, after, transaction } = change;
    const copy = this.#copies.find(({ table, range, chunk, visibility, isOrdered, done }) => {
      if (table !== location.table || done.isOpen || visibility.sees(transaction?.xid ?? 0)) return false;
      if (isOrdered) return touches(range, chunk, location, change);
      return op !== 'insert' && contains(range, chunk, location, change, before ?? after ?? NO_ROW);
    });
    copy?.turn.open();
    return copy?.done;
  }

  /** Rows can be skipped by their count only while the range is as it was when they were counted. */
  #checkSkips(change: RowChange, location: RowLocation): void {
    const isVoided = (range: CopyRange, chunk: number | undefined) =>
      range.skip !== undefined &&
      !new Visibility(range.skip.snapshot).sees(change.transaction?.xid ?? 0) &&
      touches(range, chunk, location, change);
    for (const { ranges, chunk } of this.#queue.of(location.table) ?? []) {
      for (const range of ranges) if (isVoided(range, chunk)) this.#queue.forgetSkip(range.skip);
    }
    for (const copy of this.#copies) {
      if (copy.table !== location.table || copy.done.isOpen || !isVoided(copy.range, copy.chunk)) continue;
      this.#queue.forgetSkip(copy.range.skip);
      copy.range = resent(copy.range);
    }
  }

  #isLeftToCopy(change: RowChange, location: RowLocation, row: Tuple): boolean {
    for (const { table, range, chunk, visibility } of this.#copies) {
      const shows = table === location.table && !range.resend && visibility.sees(change.transaction?.xid ?? 0);
      if (shows && contains(range, chunk, location, change, row)) return true;
    }
    const queued = this.#queue.of(location.table) ?? [];
    return queued.some(({ ranges, chunk }) =>
      ranges.some((range) => !range.resend && contains(range, chunk, location, change, row)),
    );
  }
}
