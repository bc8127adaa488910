import type { LiveChunk } from '../../catalog/inventory.ts';
import { covers } from '../../catalog/time.ts';
import type { Table } from '../../change/table.ts';
import { identifier, qualified } from '../../postgres/sql.ts';
import type { CopyTask } from '../../state/schema.ts';
import { axisConditions, axisOf, axisOrder } from './axis.ts';
import type { CopyPiece } from './pieces.ts';

/** The statements that lock and read a piece. */

/** ROW SHARE makes compression wait before it starts its work, and not at its end, where it could deadlock. */
export function lockSql({ table, chunks }: CopyPiece): string {
  const mode = table.owned ? 'ROW SHARE' : 'ACCESS SHARE';
  const root = `LOCK TABLE ${table.partitions ? '' : 'ONLY '}${qualified(table.root)} IN ACCESS SHARE MODE`;
  return [root, ...chunks.map((chunk) => `LOCK TABLE ONLY ${qualified(chunk)} IN ${mode} MODE`)].join('; ');
}

/** The stream has the rows that were written after the partition was attached. A negative age is from before a wraparound. */
const attachedRowsSql = ({ oid, xid, command }: NonNullable<CopyTask['attached']>) =>
  `tableoid = ${oid} AND (age(xmin) NOT BETWEEN 0 AND age('${xid}'::xid) OR xmin = '${xid}'::xid AND cmin::text::int8 < ${command})`;

function sourceSql({ table, task, range }: CopyPiece, chunk: LiveChunk | null, filter: string | null): string {
  const axis = axisOf(table, range);
  const conditions = axis && !(chunk && covers(range, chunk.span)) ? axisConditions(axis, range) : [];
  if (!chunk) conditions.push(...(filter ? [filter] : []), ...(task.attached ? [attachedRowsSql(task.attached)] : []));
  // A split freezes the rows that it moves, or writes them as its own; a compressed row is older than the split.
  const onlyNewer = task.newerThan !== undefined && task.chunk === chunk?.id;
  if (onlyNewer) conditions.push(`age(xmin) < age('${task.newerThan}'::xid)`);
  const only = chunk ? onlyNewer : !table.partitions;
  return `FROM ${only ? 'ONLY ' : ''}${qualified(chunk ?? table.root)} WHERE (${conditions.join(') AND (') || 'true'})`;
}

/** FROM and WHERE for each of the piece's chunks, or for its plain table. */
export const sourcesSql = (piece: CopyPiece, filter: string | null = null): string[] =>
  (piece.table.hypertable ? piece.chunks : [null]).map((chunk) => sourceSql(piece, chunk, filter));

const listOf = (names: readonly string[]) => names.map(identifier).join(', ');

export const selectsSql = (piece: CopyPiece, { columns }: Table, filter: string | null): string[] =>
  sourcesSql(piece, filter).map((from) => `SELECT ${listOf(columns.map(({ name }) => name))} ${from}`);

/** All the piece's rows in an order that depends only on their values. A last column has the index of the row's chunk. */
export function orderedSelectSql(piece: CopyPiece, { columns, primaryKey }: Table, filter: string | null): string {
  const names = columns.map(({ name }) => name);
  const list = (index: number) => [...names.map(identifier), `${index} AS "hypertail chunk"`].join(', ');
  const selects = sourcesSql(piece, filter).map((from, index) => `SELECT ${list(index)} ${from}`);
  const axis = axisOf(piece.table, piece.range);
  const hasKey = primaryKey.length > 0 && primaryKey.every((name) => names.includes(name));
  const order = [
    ...(axis ? [axisOrder(axis)] : []),
    hasKey ? listOf(primaryKey) : `ROW(${listOf(names)})::text COLLATE "C"`,
  ];
  return `SELECT * FROM (${selects.join(' UNION ALL ')}) piece ORDER BY ${order.join(', ')}`;
}
