import type { LiveChunk, LiveTable, Relation } from '../../catalog/inventory.ts';
import { covers, spanConditions } from '../../catalog/time.ts';
import { type Column, displayName } from '../../change/table.ts';
import { identifier, qualified } from '../../postgres/sql.ts';
import type { CopyRange, CopyTask } from '../../state/schema.ts';
import { chunksIn, hasTime, intersect } from './ranges.ts';

/** Decides, without I/O, what to copy next and by which statements. */

/** What one transaction copies: the rows in one chunk's span of time, or a plain table. */
export interface CopyPiece {
  task: CopyTask;
  table: LiveTable;
  range: CopyRange;
  chunks: LiveChunk[];
  /** The other tasks whose rows in this piece it sends too. */
  alsoCovers: CopyTask[];
}

const PRIORITY: Record<CopyTask['reason'], number> = { late: 0, snapshot: 1, repair: 2, request: 3 };

export const byPriority = (tasks: readonly CopyTask[]): CopyTask[] =>
  tasks.toSorted((a, b) => PRIORITY[a.reason] - PRIORITY[b.reason]);

/** The next piece of a task; null while a wider copy of the same rows has to come first. */
export function nextPiece(task: CopyTask, table: LiveTable, tableTasks: readonly CopyTask[]): CopyPiece | null {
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
  // A repair goes from the oldest rows on, since its first piece can make all rows void.
  const candidates = task.resync ? task.ranges.toSorted((a, b) => Number(a.start - b.start)).slice(0, 1) : task.ranges;
  for (const whole of candidates) {
    const all = chunksIn(table, whole);
    const [first] = all;
    const divides =
      first && hasTime(table) && !task.resync?.isUndivided && all.some(({ span }) => span.start >= first.span.end);
    const range = divides ? { ...whole, end: first.span.end } : whole;
    if (mustWait(range)) continue;
    // The first copy of a range also has the rows that a chunk has got since it was split off.
    const isCovered = ({ ranges, newerThan }: CopyTask) =>
      ranges.some((other) => (!other.resend || newerThan !== undefined) && intersect(range, other));
    const alsoCovers = range.resend ? [] : others.filter(isCovered);
    return { task, table, range, chunks: chunksIn(table, range), alsoCovers };
  }
  return null;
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

/** ROW SHARE makes compression wait before it starts its work, and not at its end, where it could deadlock. */
export function lockSql({ table, chunks }: CopyPiece): string {
  const mode = table.owned ? 'ROW SHARE' : 'ACCESS SHARE';
  const root = `LOCK TABLE ${table.partitions ? '' : 'ONLY '}${qualified(table.root)} IN ACCESS SHARE MODE`;
  return [root, ...chunks.map((chunk) => `LOCK TABLE ONLY ${qualified(chunk)} IN ${mode} MODE`)].join('; ');
}

/** The stream has the rows that were written after the partition was attached. A negative age is from before a wraparound. */
const attachedRowsSql = ({ oid, xid, command }: NonNullable<CopyTask['attached']>) =>
  `tableoid = ${oid} AND (age(xmin) NOT BETWEEN 0 AND age('${xid}'::xid) OR xmin = '${xid}'::xid AND cmin::text::int8 < ${command})`;

export function selectSql(
  { table, task, range }: CopyPiece,
  chunk: LiveChunk | null,
  columns: readonly Column[],
  filter: string | null = null,
): string {
  const list = columns.map(({ name }) => identifier(name)).join(', ');
  if (!chunk) {
    const conditions = [filter ?? 'true', ...(task.attached ? [attachedRowsSql(task.attached)] : [])];
    return `SELECT ${list} FROM ${table.partitions ? '' : 'ONLY '}${qualified(table.root)} WHERE (${conditions.join(') AND (')})`;
  }
  const { timeType = null, dimensions = [] } = table.hypertable ?? {};
  const conditions =
    timeType && !covers(range, chunk.span) ? spanConditions(identifier(dimensions[0] ?? ''), timeType, range) : [];
  // A split freezes the rows that it moves, or writes them as its own; a compressed row is older than the split.
  const onlyNewer = task.newerThan !== undefined && task.chunk === chunk.id;
  if (onlyNewer) conditions.push(`age(xmin) < age('${task.newerThan}'::xid)`);
  const where = conditions.length > 0 ? ` WHERE ${conditions.join(' AND ')}` : '';
  return `SELECT ${list} FROM ${onlyNewer ? 'ONLY ' : ''}${qualified(chunk)}${where}`;
}
