/** Finds the held changes that make up a move. TimescaleDB writes those of one move with no other row between them. */
import { hash } from 'node:crypto';
import type { Chunk } from '../../catalog/cache.ts';
import type { RowMessage } from '../../postgres/pgoutput.ts';
import type { Move } from '../batches/unmarked.ts';
import type { Route } from './routes.ts';

export interface HeldRow {
  route: Route;
  message: RowMessage;
  id: string;
}

/** Each row as its values by the name of their column. Null if they cannot be had. */
export type RowsOf = (row: HeldRow) => Promise<Map<string, unknown>[] | null>;

export const isBatch = ({ route, message }: HeldRow, tag: RowMessage['tag']): boolean =>
  route.kind === 'batches' && message.tag === tag;

/** Whether a move of this kind makes such a change. */
export const fits = (move: Move, { route, message }: HeldRow): boolean =>
  route.kind === 'batches' || (move !== 'rewritten' && message.tag === (move === 'compressed' ? 'delete' : 'insert'));

/** The unbroken stretches of a chunk's changes that fit a move. */
export function runsOf(rows: readonly HeldRow[], chunk: Chunk, move: Move): HeldRow[][] {
  const runs: HeldRow[][] = [];
  let run: HeldRow[] | null = null;
  for (const row of rows) {
    if (row.route.chunk !== chunk || !fits(move, row)) run = null;
    else if (run) run.push(row);
    else {
      run = [row];
      runs.push(run);
    }
  }
  return runs;
}

/** Leaves out the ends of a run that the move cannot have written. Every move deletes first. */
export function trimmed(run: readonly HeldRow[], move: Move): readonly HeldRow[] {
  const firstDelete = run.findIndex(({ message }) => message.tag === 'delete');
  const lastInsert = run.findLastIndex((row) => isBatch(row, 'insert'));
  const showsDeletes = run[0]?.route.relation.identity === 'f';
  if (move === 'rewritten' && showsDeletes) return firstDelete < 0 ? [] : run.slice(firstDelete, lastInsert + 1);
  if (move === 'decompressed' || firstDelete < 0 || lastInsert < firstDelete) return run;
  const takesRows = run[firstDelete]?.route.kind === 'rows';
  return run.slice(takesRows ? firstDelete : 0, lastInsert + 1);
}

const digestOf = (row: Map<string, unknown>) =>
  BigInt(`0x${hash('sha256', JSON.stringify([...row].sort(([a], [b]) => (a < b ? -1 : 1)))).slice(0, 32)}`);

/**
 * The stretches of a run that delete rows and then write the very same rows into batches. That is a move, whatever wrote
 * it. The sum of the rows' hashes is the same before and after such a stretch, and takes no memory to speak of.
 */
export async function cancelling(run: readonly HeldRow[], rowsOf: RowsOf): Promise<HeldRow[]> {
  const start = run.findIndex(({ message }) => message.tag === 'delete');
  const end = run.findLastIndex((row) => isBatch(row, 'insert'));
  const found: HeldRow[][] = [];
  const deletesAt = new Map<bigint, number>();
  let sum = 0n;
  for (let index = start; index >= 0 && index <= end; index++) {
    const row = run[index] as HeldRow;
    const rows = row.message.tag === 'update' ? [] : await rowsOf(row);
    if (!rows) break;
    const isDelete = row.message.tag === 'delete';
    if (isDelete && !deletesAt.has(sum)) deletesAt.set(sum, index);
    for (const one of rows) sum += isDelete ? -digestOf(one) : digestOf(one);
    const from = isDelete ? undefined : deletesAt.get(sum);
    if (from === undefined) continue;
    found.push(run.slice(from, index + 1));
    deletesAt.clear();
  }
  return found.flat();
}
