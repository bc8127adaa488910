import type { LiveTable } from '../../catalog/inventory.ts';
import type { Doubt } from '../gaps/registry.ts';
import type { CopyPiece } from './pieces.ts';

/** Finds the cases in which a copy cannot bring each row exactly once. */

/** Without a key, a consumer cannot tell a row that comes again from a second row with the same values. */
const isKeyless = ({ root, primaryKey }: LiveTable) => root.identity !== 'key' && primaryKey !== 'usable';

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
      'a copy was interrupted and made again, and without a key its rows may be there twice',
    ),
  ];
}
