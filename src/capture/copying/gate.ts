import type { Chunk } from '../../catalog/directory.ts';
import { instantOf } from '../../catalog/time.ts';
import type { Change, RowChange } from '../../change/change.ts';
import type { Pending } from '../../change/output.ts';
import { NO_ROW, type Tuple } from '../../change/tuple.ts';
import type { Visibility } from '../../postgres/visibility.ts';
import { Latch } from '../../waiting.ts';
import type { Piece } from './debt.ts';
import type { Ledger } from './ledger.ts';

/** Where a streamed row is. */
export interface Place {
  /** The oid of the table or materialization. */
  table: number;
  chunk: Chunk | null;
  timeIndex: number;
}

/** A copy whose snapshot has been taken. */
export interface Copy {
  table: number;
  piece: Piece;
  /** As in its debt. */
  chunk: number | undefined;
  visibility: Visibility;
  /** After the commit of all that the snapshot sees. */
  fence: bigint;
  /** Opens when the stream has passed the fence, or is waiting for this copy. */
  turn: Latch;
  /** Opens when its rows have been sent, or it has been given up. */
  done: Latch;
}

function holds(piece: Piece, lateChunk: number | undefined, { chunk, timeIndex }: Place, row: Tuple): boolean {
  if (piece.relation !== undefined) return piece.relation === chunk?.oid;
  if (chunk && lateChunk !== undefined && chunk.id < lateChunk && !chunk.live) return false;
  const time = chunk?.source.timeType ? row.at(timeIndex) : null;
  if (typeof time !== 'string') return true;
  const instant = instantOf(time);
  return piece.start <= instant && instant < piece.end;
}

/** Joins copies with the stream, by what each copy's snapshot sees. */
export class Gate {
  /** All that committed before this has passed. */
  position = 0n;
  readonly #ledger: Ledger;
  #copies: Copy[] = [];
  #paused: { table: number; until: Latch } | null = null;
  #waiting: { lsn: bigint; latch: Latch }[] = [];
  /** Transactions that the stream has had, and that were not yet seen to be visible. */
  #streamed: number[] = [];

  constructor(ledger: Ledger) {
    this.#ledger = ledger;
  }

  began(xid: number): void {
    this.#streamed.push(xid);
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
    if (this.#copies.length > 0) this.#copies = this.#copies.filter(({ fence, done }) => !done.isOpen || fence > lsn);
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

  admit(parts: Omit<Copy, 'turn' | 'done'>): Copy {
    const copy = { ...parts, turn: this.passing(parts.fence), done: new Latch() };
    this.#copies.push(copy);
    return copy;
  }

  watches(table: number): boolean {
    return (
      this.#ledger.of(table) !== undefined ||
      (this.#copies.length > 0 && this.#copies.some((copy) => copy.table === table))
    );
  }

  /** Sends a change on, leaves it to a copy that shows its effect, or holds it until the row that it changes is sent. */
  pass(change: RowChange, place: Place, next: { send(change: Change): Pending }): Pending {
    const wait = this.#paused?.table === place.table ? this.#paused.until : this.#overtaken(change, place);
    if (wait) return wait.opened.then(() => this.pass(change, place, next));
    const { before, after } = change;
    const oldFolded = this.#isFolded(change, place, before ?? after ?? NO_ROW);
    const newFolded = before && after ? this.#isFolded(change, place, after) : oldFolded;
    if (oldFolded === newFolded) return oldFolded ? undefined : next.send(change);
    // An update that crosses the edge of what has been copied.
    return next.send(oldFolded ? { ...change, op: 'insert', before: null } : { ...change, op: 'delete', after: null });
  }

  #overtaken({ op, before, after, transaction }: RowChange, place: Place): Latch | undefined {
    if (op === 'insert') return undefined;
    const copy = this.#copies.find(
      ({ table, piece, chunk, visibility, done }) =>
        table === place.table &&
        !done.isOpen &&
        !visibility.sees(transaction?.xid ?? 0) &&
        holds(piece, chunk, place, before ?? after ?? NO_ROW),
    );
    copy?.turn.open();
    return copy?.done;
  }

  #isFolded({ transaction }: RowChange, place: Place, row: Tuple): boolean {
    for (const { table, piece, chunk, visibility } of this.#copies) {
      const shows = table === place.table && !piece.resend && visibility.sees(transaction?.xid ?? 0);
      if (shows && holds(piece, chunk, place, row)) return true;
    }
    const owed = this.#ledger.of(place.table) ?? [];
    return owed.some(({ pieces, chunk }) => pieces.some((piece) => !piece.resend && holds(piece, chunk, place, row)));
  }
}
