import type { LiveChunk, LiveTable, Relation } from '../../catalog/inventory.ts';
import { ALL_TIME } from '../../catalog/time.ts';
import { displayName } from '../../change/table.ts';
import type { CopyRange, CopyTask } from '../../state/schema.ts';
import { chunksIn, hasTime, intersect } from './ranges.ts';

/** Decides, without I/O, what to copy next. */

/** What one transaction copies: rows within one chunk's span of time, or of a plain table. */
export interface CopyPiece {
  task: CopyTask;
  table: LiveTable;
  range: CopyRange;
  chunks: LiveChunk[];
  newestFirst: boolean;
  /** It begins with a resync. A plain table has one for all its pieces. */
  resyncs: boolean;
  /** Its chunks or its table take several pieces, and this is not their last. */
  isDivided: boolean;
  isPart: boolean;
}

/** Without a key, a consumer cannot tell a row that comes again from a second row with the same values. */
export const isKeyless = ({ root, primaryKey }: LiveTable): boolean =>
  root.identity !== 'key' && primaryKey !== 'usable';

const PRIORITY: Record<CopyTask['reason'], number> = { late: 0, snapshot: 1, repair: 2, request: 3 };

/** Newest first, every table gets its first piece before any gets its second. */
export function byPriority(tasks: readonly CopyTask[], newestFirst: boolean): CopyTask[] {
  const isBegun = ({ rowsDone, chunksDone }: CopyTask) => Number(newestFirst && rowsDone + chunksDone > 0);
  return tasks.toSorted((a, b) => PRIORITY[a.reason] - PRIORITY[b.reason] || isBegun(a) - isBegun(b));
}

/** The next chunks or plain table of a task, not yet cut; null while a wider copy of the same rows has to come first. */
export function nextPiece(
  task: CopyTask,
  table: LiveTable,
  tableTasks: readonly CopyTask[],
  prefersNewest: boolean,
): CopyPiece | null {
  const others = tableTasks.filter((other) => other !== task);
  const mustWait = (range: CopyRange) =>
    others.some(({ ranges, reason, resync }) =>
      ranges.some(
        (other) =>
          // What such a copy sent after the repair would be there twice.
          (!other.resend || (task.resync && !resync && reason !== 'request')) &&
          intersect(range, other) &&
          (range.resend || (range.relation !== undefined && other.relation === undefined)),
      ),
    );
  const needsResync = ({ resend, interrupted }: CopyRange) => resend && (!interrupted || isKeyless(table));
  const resyncs = task.resync !== undefined && (table.hypertable !== null || task.ranges.some(needsResync));
  const newestFirst = prefersNewest && !task.resync;
  for (const whole of candidates(task, table, resyncs, newestFirst)) {
    const range =
      hasTime(table) && !task.resync?.isUndivided && !whole.skip ? oneSpan(table, whole, newestFirst) : whole;
    if (mustWait(range)) continue;
    return {
      task,
      table,
      range,
      chunks: chunksIn(table, range),
      newestFirst,
      resyncs,
      isDivided: false,
      isPart: false,
    };
  }
  return null;
}

function candidates(
  { ranges, resync }: CopyTask,
  table: LiveTable,
  resyncs: boolean,
  newestFirst: boolean,
): CopyRange[] {
  if (resyncs && !table.hypertable) return [{ ...ALL_TIME, resend: true }];
  const oldest = ranges.toSorted((a, b) => Number(a.start - b.start));
  // A repair goes from the oldest rows on, since its first piece can make all rows void.
  if (resync) return oldest.slice(0, 1);
  // A count of rows to skip is void once they change, so it is used at once.
  return (newestFirst ? oldest.toReversed() : ranges).toSorted((a, b) => Number(!a.skip) - Number(!b.skip));
}

/** The part of a range that its oldest or newest chunk spans. */
function oneSpan(table: LiveTable, range: CopyRange, newest: boolean): CopyRange {
  const spans = chunksIn(table, range).map(({ span }) => span);
  const edge = spans.at(newest ? -1 : 0);
  if (!edge) return range;
  if (newest) return spans.some(({ end }) => end <= edge.start) ? { ...range, start: edge.start } : range;
  return spans.some(({ start }) => start >= edge.end) ? { ...range, end: edge.end } : range;
}

/** The table's other tasks whose rows in this piece it sends too. */
export function othersCovered({ task, range }: CopyPiece, tableTasks: readonly CopyTask[]): CopyTask[] {
  // The first copy of a range also has the rows that a chunk has got since it was split off.
  const isCovered = ({ ranges, newerThan }: CopyTask) =>
    ranges.some((other) => (!other.resend || newerThan !== undefined) && intersect(range, other));
  return range.resend ? [] : tableTasks.filter((other) => other !== task && isCovered(other));
}

/** The relations that hold a piece's rows. */
export const relationsOf = ({ table, chunks }: CopyPiece): Relation[] => (table.hypertable ? chunks : [table.root]);

const REASONS: Record<CopyTask['reason'], string> = {
  late: 'it may have rows that are in no stream',
  snapshot: 'its table is due for a snapshot',
  repair: 'a gap is being repaired',
  request: '`hypertail snapshot` asked for it',
};

export function describePiece(piece: CopyPiece): string {
  const relations = relationsOf(piece).map(displayName).join(', ') || 'an empty range';
  return `Copying ${relations} of ${displayName(piece.table)}, because ${REASONS[piece.task.reason]}`;
}
