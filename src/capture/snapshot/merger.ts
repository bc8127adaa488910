import type { Chunk } from '../../catalog/cache.ts';
import { instantOf } from '../../catalog/time.ts';
import type { Change, RowChange } from '../../change/change.ts';
import type { Pending } from '../../change/output.ts';
import { NO_ROW, type Tuple } from '../../change/tuple.ts';
import type { Visibility } from '../../postgres/visibility.ts';
import type { CopyRange } from '../../state/schema.ts';
import { Latch } from '../../waiting.ts';
import { AttachedWrites } from './attached-writes.ts';
import type { CopyQueue } from './queue.ts';

/** Where a streamed row is. */
export interface RowLocation {
  /** The oid of the table or materialization. */
  table: number;
  chunk: Chunk | null;
  timeIndex: number;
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
  /** Opens when the stream has passed the position, or is waiting for this copy. */
  turn: Latch;
  /** Opens when its rows have been sent, or it has been given up. */
  done: Latch;
}

function contains(
  range: CopyRange,
  lateChunk: number | undefined,
  { chunk, timeIndex }: RowLocation,
  row: Tuple,
): boolean {
  if (range.relation !== undefined) return range.relation === chunk?.oid;
  // A dropped chunk of the same span has an older id, or has left its own to the late one.
  if (chunk && lateChunk !== undefined && !chunk.live && (chunk.id < lateChunk || !chunk.source.chunks.has(chunk)))
    return false;
  const time = chunk?.source.timeType ? row.at(timeIndex) : null;
  if (typeof time !== 'string') return true;
  const instant = instantOf(time);
  return range.start <= instant && instant < range.end;
}

/**
 * Merges copies with the stream, by what each copy's snapshot sees. Positions alone cannot tell, because a transaction
 * is in the WAL a moment before other sessions see it.
 */
export class SnapshotMerger {
  /** Every transaction that committed before this position has passed through here. */
  position: bigint;
  readonly #queue: Pick<CopyQueue, 'of'>;
  #copies: OpenCopy[] = [];
  #paused: { table: number; until: Latch } | null = null;
  #waiting: { lsn: bigint; latch: Latch }[] = [];
  /** Transactions that the stream has had, and that were not yet seen to be visible. */
  #streamed: number[] = [];
  #latestCommit = 0n;
  readonly #attachedWrites = new Map<number, AttachedWrites>();

  constructor(queue: Pick<CopyQueue, 'of'>, position: bigint) {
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

  open(parts: Omit<OpenCopy, 'turn' | 'done'>): OpenCopy {
    const copy = { ...parts, turn: this.passing(parts.position), done: new Latch() };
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
  pass(change: RowChange, location: RowLocation, next: { send(change: Change): Pending }): Pending {
    const wait = this.#paused?.table === location.table ? this.#paused.until : this.#copyToWaitFor(change, location);
    if (wait) return wait.opened.then(() => this.pass(change, location, next));
    if (!location.chunk) this.#noteWrite(location.table, change);
    const { before, after } = change;
    const oldIsLeft = this.#isLeftToCopy(change, location, before ?? after ?? NO_ROW);
    const newIsLeft = before && after ? this.#isLeftToCopy(change, location, after) : oldIsLeft;
    if (oldIsLeft === newIsLeft) return oldIsLeft ? undefined : next.send(change);
    // An update that crosses the edge of what has been copied.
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

  #copyToWaitFor({ op, before, after, transaction }: RowChange, location: RowLocation): Latch | undefined {
    if (op === 'insert') return undefined;
    const copy = this.#copies.find(
      ({ table, range, chunk, visibility, done }) =>
        table === location.table &&
        !done.isOpen &&
        !visibility.sees(transaction?.xid ?? 0) &&
        contains(range, chunk, location, before ?? after ?? NO_ROW),
    );
    copy?.turn.open();
    return copy?.done;
  }

  #isLeftToCopy({ transaction }: RowChange, location: RowLocation, row: Tuple): boolean {
    for (const { table, range, chunk, visibility } of this.#copies) {
      const shows = table === location.table && !range.resend && visibility.sees(transaction?.xid ?? 0);
      if (shows && contains(range, chunk, location, row)) return true;
    }
    const queued = this.#queue.of(location.table) ?? [];
    return queued.some(({ ranges, chunk }) =>
      ranges.some((range) => !range.resend && contains(range, chunk, location, row)),
    );
  }
}
