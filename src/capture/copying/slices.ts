/** Decides, without I/O, what to copy next and by which statements. */
import type { LiveChunk, LiveTable, Relation } from '../../catalog/inventory.ts';
import { covers, spanConditions } from '../../catalog/time.ts';
import type { Column } from '../../change/table.ts';
import { identifier, qualified } from '../../postgres/sql.ts';
import { chunksIn, type Debt, hasTime, intersect, type Piece } from './debt.ts';

/** What one transaction copies: the rows in one chunk's span of time, or a plain table. */
export interface Slice {
  debt: Debt;
  table: LiveTable;
  piece: Piece;
  chunks: LiveChunk[];
  /** The other debts whose rows in this slice it sends too. */
  alsoPays: Debt[];
}

const PRIORITY: Record<Debt['reason'], number> = { late: 0, snapshot: 1, request: 2 };

export const byPriority = (debts: readonly Debt[]): Debt[] =>
  debts.toSorted((a, b) => PRIORITY[a.reason] - PRIORITY[b.reason]);

/** The next slice of a debt; null while a wider copy of the same rows has to come first. */
export function nextSlice(debt: Debt, table: LiveTable, tableDebts: readonly Debt[]): Slice | null {
  const others = tableDebts.filter((other) => other !== debt);
  const mustWait = (piece: Piece) =>
    others.some(({ pieces }) =>
      pieces.some(
        (other) =>
          !other.resend &&
          intersect(piece, other) &&
          (piece.resend || (piece.relation !== undefined && other.relation === undefined)),
      ),
    );
  for (const whole of debt.pieces) {
    const all = chunksIn(table, whole);
    const [first] = all;
    const divides = first && hasTime(table) && all.some(({ span }) => span.start >= first.span.end);
    const piece = divides ? { ...whole, end: first.span.end } : whole;
    if (mustWait(piece)) continue;
    const alsoPays = piece.resend
      ? []
      : others.filter(({ pieces }) => pieces.some((other) => !other.resend && intersect(piece, other)));
    return { debt, table, piece, chunks: chunksIn(table, piece), alsoPays };
  }
  return null;
}

/** The relations that hold a slice's rows. */
export const relationsOf = ({ table, chunks }: Slice): Relation[] => (table.hypertable ? chunks : [table.root]);

/** ROW SHARE makes compression wait before it starts its work, and not at its end, where it could deadlock. */
export function lockSql({ table, chunks }: Slice): string {
  const mode = table.owned ? 'ROW SHARE' : 'ACCESS SHARE';
  const root = `LOCK TABLE ${table.partitions ? '' : 'ONLY '}${qualified(table.root)} IN ACCESS SHARE MODE`;
  return [root, ...chunks.map((chunk) => `LOCK TABLE ONLY ${qualified(chunk)} IN ${mode} MODE`)].join('; ');
}

export function selectSql({ table, debt, piece }: Slice, chunk: LiveChunk | null, columns: readonly Column[]): string {
  const list = columns.map(({ name }) => identifier(name)).join(', ');
  if (!chunk) return `SELECT ${list} FROM ${table.partitions ? '' : 'ONLY '}${qualified(table.root)}`;
  const { timeType = null, dimensions = [] } = table.hypertable ?? {};
  const conditions =
    timeType && !covers(piece, chunk.span) ? spanConditions(identifier(dimensions[0] ?? ''), timeType, piece) : [];
  // A split freezes the rows that it moves, or writes them as its own; a compressed row is older than the split.
  const onlyNewer = debt.newerThan !== undefined && debt.chunk === chunk.id;
  if (onlyNewer) conditions.push(`age(xmin) < age('${debt.newerThan}'::xid)`);
  const where = conditions.length > 0 ? ` WHERE ${conditions.join(' AND ')}` : '';
  return `SELECT ${list} FROM ${onlyNewer ? 'ONLY ' : ''}${qualified(chunk)}${where}`;
}
