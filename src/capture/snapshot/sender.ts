import { setImmediate as nextTurn } from 'node:timers/promises';
import type { RowChange, SnapshotMark } from '../../change/change.ts';
import { idPrefix } from '../../change/ids.ts';
import type { ChangeOutput, Pending } from '../../change/output.ts';
import type { Table } from '../../change/table.ts';
import { selectRows } from '../../postgres/select-rows.ts';
import { unlessAborted } from '../../waiting.ts';
import { finalMark, type MarkCounter } from './marks.ts';
import type { CopyPiece } from './pieces.ts';
import type { PieceReader } from './reader.ts';
import { orderedSelectSql, selectsSql } from './statements.ts';

export interface SendOptions {
  piece: CopyPiece;
  table: Table;
  /** The row filter of the user's publication. */
  filter: string | null;
  /** The position at which the rows are current. It is unique to this copy. */
  lsn: bigint;
  /** For the piece's first and last row, where they have a mark of their own. */
  first: SnapshotMark | null;
  last: SnapshotMark | null;
  /** Set when the rows are to be read in order, so that a restart can go on after the last that the sink holds. */
  marks: MarkCounter | null;
  batchSize: number;
  signal: AbortSignal;
  onRows(count: number): void;
}

const USUAL_MARK = { late: null, snapshot: 'true', request: 'incremental', repair: 'incremental' } as const;

/** Sends the rows of one piece, and knows how far it got if it is cut short. */
export class PieceSender {
  /** The mark of the last row that was emitted. */
  mark = '';
  /** Settles when the output has taken that row. */
  emitted: Pending;
  readonly #output: ChangeOutput;

  constructor(output: ChangeOutput) {
    this.#output = output;
  }

  /** The reader must hold the piece's snapshot. */
  async send(reader: PieceReader, sending: SendOptions): Promise<void> {
    const { piece, table, lsn, marks, batchSize, signal } = sending;
    const usual = USUAL_MARK[piece.task.reason];
    const op = usual ? 'read' : 'insert';
    const prefix = `copy-${idPrefix(lsn)}`;
    const chunks = piece.chunks.map(({ schema, name }) => ({ schema, name }));
    let toSkip = piece.range.skip?.rows ?? 0;
    let count = 0;
    /** One row is kept back, since only the end of the piece shows that it was the last. */
    let held: RowChange | null = null;

    for (const [index, select] of statementsOf(sending).entries()) {
      for await (const rows of selectRows(reader.client, select)) {
        const before = count;
        for (const row of rows) {
          const mark = marks?.advance(row);
          if (toSkip-- > 0) continue;
          const pending = held && this.#emit(held, mark);
          count++;
          held = {
            op,
            id: prefix + count,
            lsn,
            transaction: null,
            table,
            before: null,
            beforeIsKey: false,
            after: marks ? row.withoutLast() : row,
            snapshot: count === 1 ? (sending.first ?? usual) : usual,
            chunk: chunks[marks && chunks.length > 1 ? Number(row.at(row.length - 1)) : index] ?? null,
          };
          if (pending) await unlessAborted(pending, signal);
          else if (count % batchSize === 0) await nextTurn();
        }
        sending.onRows(count - before);
        signal.throwIfAborted();
      }
    }
    const mark = finalMark(lsn);
    const last = held && this.#emit({ ...held, snapshot: sending.last ?? held.snapshot }, marks ? mark : undefined);
    if (last) await unlessAborted(last, signal);
    if (marks) this.#output.markCopy(mark);
  }

  #emit(change: RowChange, mark: string | undefined): Pending {
    if (mark !== undefined) this.mark = mark;
    this.emitted = this.#output.emitUnordered(change, mark);
    return this.emitted;
  }
}

function statementsOf({ piece, table, filter, marks }: SendOptions): string[] {
  const selects = selectsSql(piece, table, filter);
  return marks && selects.length > 0 ? [orderedSelectSql(piece, table, filter)] : selects;
}
