import { sortableLsn } from '../../change/lsn.ts';
import type { Tuple } from '../../change/tuple.ts';
import type { CopyRange, StoredAttempt } from '../../state/schema.ts';

/**
 * Under exactly-once a piece is read in a fixed order, and the sink stores a mark with each message:
 * `POSITION:ORDINAL:ROWS`. It says that of the copy at that position the sink holds the rows below the ordinal, and
 * so many of those at it. It also holds all earlier copies. Without an ordinal, the rows count from the piece's first.
 */

const MARK = /^([0-9A-F]{16}):(-?\d*):(\d+)$/;

/** The copy at `position` is complete. */
export const finalMark = (position: bigint): string => `${sortableLsn(position + 1n)}::0`;

/** Follows the rows of one piece. */
export class MarkCounter {
  readonly #position: string;
  readonly #place: ((row: Tuple) => bigint) | null;
  #ordinal: bigint | null = null;
  #rows = 0;

  constructor(position: bigint, place: ((row: Tuple) => bigint) | null) {
    this.#position = sortableLsn(position);
    this.#place = place;
  }

  /** Takes the next row, and gives the mark of the one before it. */
  advance(row: Tuple): string {
    const [before, rows] = [this.#ordinal, this.#rows];
    this.#ordinal = this.#place?.(row) ?? null;
    const isTied = before === null || before === this.#ordinal;
    this.#rows = isTied ? rows + 1 : 1;
    return isTied ? `${this.#position}:${before ?? ''}:${rows}` : `${this.#position}:${before + 1n}:0`;
  }
}

/** Divides an attempt's range into what the sink holds and what is left. `mark` is empty if the sink has none. */
export function divideAt(
  { range, snapshot, position }: StoredAttempt,
  mark: string,
): { sent: CopyRange | null; left: CopyRange[] } {
  const [, hex = '0', ordinalText = '', rowsText = '0'] = MARK.exec(mark) ?? [];
  const [marked, rows] = [BigInt(`0x${hex}`), Number(rowsText)];
  if (marked > position) return { sent: range, left: [] };
  if (marked < position || (ordinalText === '' && rows === 0)) return { sent: null, left: [range] };
  const skip = { rows, snapshot };
  if (ordinalText === '') return { sent: null, left: [{ ...range, skip }] };
  const { skip: _, ...whole } = range;
  const ordinal = BigInt(ordinalText);
  const after = rows > 0 ? ordinal + 1n : ordinal;
  return {
    sent: ordinal > range.start ? { ...whole, end: ordinal } : null,
    left: [
      ...(rows > 0 ? [{ ...whole, start: ordinal, end: after, skip }] : []),
      ...(after < range.end ? [{ ...whole, start: after }] : []),
    ],
  };
}
