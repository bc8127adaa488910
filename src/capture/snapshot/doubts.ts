import { changedSinceSplit } from '../../catalog/split.ts';
import { fitsPartition, writersOf } from '../../catalog/storage.ts';
import type { Queryable } from '../../postgres/sql.ts';
import { precedes } from '../../postgres/visibility.ts';
import type { Doubt } from '../gaps/registry.ts';
import type { AttachedWrites } from './attached-writes.ts';
import { type CopyPiece, isKeyless } from './pieces.ts';

/** Finds the cases in which a copy cannot bring each row exactly once. */

const doubtOf = ({ table, range }: CopyPiece, position: bigint, kind: string, problem: string): Doubt => ({
  table: table.root.oid,
  name: table,
  kind,
  span: range,
  position,
  problem,
});

export function interruptionDoubts(piece: CopyPiece, position: bigint): Doubt[] {
  if (!piece.range.interrupted || !isKeyless(piece.table)) return [];
  return [
    doubtOf(
      piece,
      position,
      'copy_interrupted',
      'a copy was interrupted or could not be made at first, and without a key its rows may be there twice',
    ),
  ];
}

export const axisDoubt = (piece: CopyPiece, position: bigint): Doubt =>
  doubtOf(piece, position, 'copy_interrupted', 'its key or columns changed during a copy, which then began again');

/** Looks, in a copy's snapshot, for what its choice of rows by their transactions may get wrong. */
export async function snapshotDoubts(
  db: Queryable,
  piece: CopyPiece,
  { writers: streamed, changed }: AttachedWrites,
  position: bigint,
): Promise<Doubt[]> {
  const { task, table, chunks } = piece;
  const [split] = chunks;
  const isReshaped = chunks.some(({ id }) => id !== task.chunk);
  if (split && task.newerThan !== undefined && (isReshaped || (await changedSinceSplit(db, split, task.newerThan)))) {
    return [
      doubtOf(
        piece,
        position,
        'chunk_split',
        `rows of ${split.name} may have been changed or compressed after it was split off and before it was published`,
      ),
    ];
  }
  const { attached } = task;
  if (!attached || attached.isNew) return [];
  if (!changed || (changed.length > 0 && (await fitsPartition(db, attached.oid, changed)))) {
    const problem = 'rows of an attached partition were updated or deleted before they had been sent';
    return [doubtOf(piece, position, 'partition_attached', problem)];
  }
  // Transactions are numbered when they first write, which need not be the order in which they reached the partition.
  const isMisjudged = (xid: number) =>
    precedes(xid, attached.xid) ? streamed.has(xid) && isKeyless(table) : xid !== attached.xid && !streamed.has(xid);
  if (!(await writersOf(db, attached.oid)).some(isMisjudged)) return [];
  return [
    doubtOf(piece, position, 'partition_attached', 'it is not certain which rows a partition had when it was attached'),
  ];
}
