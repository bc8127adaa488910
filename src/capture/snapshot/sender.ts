import { setImmediate as nextTurn } from 'node:timers/promises';
import type { CachedTable } from '../../catalog/cache.ts';
import type { LiveChunk } from '../../catalog/inventory.ts';
import type { Shapes } from '../../catalog/shapes.ts';
import type { RowChange, SnapshotMark } from '../../change/change.ts';
import { idPrefix } from '../../change/ids.ts';
import type { ChangeOutput } from '../../change/output.ts';
import type { Tuple } from '../../change/tuple.ts';
import { selectRows } from '../../postgres/select-rows.ts';
import { unlessAborted } from '../../waiting.ts';
import type { CopyRestriction } from '../publications/restrictions.ts';
import { type CopyPiece, selectSql } from './pieces.ts';
import type { PieceReader } from './reader.ts';

export interface SendOptions {
  piece: CopyPiece;
  source: CachedTable;
  restriction: CopyRestriction;
  /** The position at which the rows are current. It is unique to this copy. */
  lsn: bigint;
  /** For the piece's first and last row, where they have a mark of their own. */
  first: SnapshotMark | null;
  last: SnapshotMark | null;
  batchSize: number;
  signal: AbortSignal;
  onRows(count: number): void;
}

const USUAL_MARK = { late: null, snapshot: 'true', request: 'incremental', repair: 'incremental' } as const;

/** Sends the rows of a piece whose snapshot the reader holds. */
export async function sendPiece(
  reader: PieceReader,
  shapes: Shapes,
  output: ChangeOutput,
  sending: SendOptions,
): Promise<void> {
  const { piece, source, restriction, lsn, batchSize, signal } = sending;
  const { task } = piece;
  const table = (await shapes.current(reader.client, source, restriction.hiddenColumns)).named(source, piece.table);
  const usual = USUAL_MARK[task.reason];
  const op = usual ? 'read' : 'insert';
  const prefix = `copy-${idPrefix(lsn)}`;
  let count = 0;
  /** One row is kept back, since only the end of the piece shows that it was the last. */
  let held: RowChange | null = null;

  const chunks: (LiveChunk | null)[] = piece.table.hypertable ? piece.chunks : [null];
  for (const live of chunks) {
    const chunk = live && { schema: live.schema, name: live.name };
    const changeOf = (after: Tuple): RowChange => ({
      op,
      id: prefix + count,
      lsn,
      transaction: null,
      table,
      before: null,
      beforeIsKey: false,
      after,
      snapshot: count === 1 ? (sending.first ?? usual) : usual,
      chunk,
    });
    for await (const rows of selectRows(reader.client, selectSql(piece, live, table.columns, restriction.filter))) {
      for (const row of rows) {
        const pending = held && output.emitUnordered(held);
        count++;
        held = changeOf(row);
        if (pending) await unlessAborted(pending, signal);
        else if (count % batchSize === 0) await nextTurn();
      }
      sending.onRows(rows.length);
      signal.throwIfAborted();
    }
  }
  const last = held && output.emitUnordered({ ...held, snapshot: sending.last ?? held.snapshot });
  if (last) await unlessAborted(last, signal);
}
