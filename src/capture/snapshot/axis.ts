import { hash } from 'node:crypto';
import type { LiveTable } from '../../catalog/inventory.ts';
import { EARLIEST, instantOf, type Span, spanConditions, TIME_TYPES, type TimeType } from '../../catalog/time.ts';
import type { Column, Table } from '../../change/table.ts';
import type { Tuple } from '../../change/tuple.ts';
import { identifier } from '../../postgres/sql.ts';
import type { Axis, CopyRange } from '../../state/schema.ts';

/**
 * An axis gives each row an integer, its ordinal, and a piece is a range of those. The server selects a piece's rows
 * by it, and the merger places streamed rows by it, so both must compute the same. That rules out the order of text,
 * which depends on a collation. A hypertable's axis is its time. A plain table's is a column of such a type, or a hash.
 */

type Shape = Pick<Table, 'columns' | 'primaryKey' | 'identityIndex'>;

const HASHED_COLUMNS = 16;
const HASH_DIGITS = 12;

export function axisOf({ hypertable }: LiveTable, range: CopyRange): Axis | undefined {
  if (!hypertable) return range.axis;
  const { timeType, dimensions } = hypertable;
  return timeType ? { columns: dimensions.slice(0, 1), type: timeType, nullable: false } : undefined;
}

const timeTypeOf = ({ type }: Column): TimeType | undefined =>
  type.schema === 'pg_catalog' ? TIME_TYPES.find((name) => name === type.name) : undefined;

const keyColumns = ({ columns, primaryKey, identityIndex }: Shape) =>
  columns.filter(({ name }) => (identityIndex.length > 0 ? identityIndex : primaryKey).includes(name));

/** An axis can use only columns that the stream has of an old row. Each partition has a replica identity of its own. */
function usableColumns({ root, partitions }: LiveTable, shape: Shape): readonly Column[] {
  const key = keyColumns(shape);
  return root.identity === 'key' || (partitions && key.length > 0) ? key : shape.columns;
}

/** The axes that a plain table can have, the hash last. */
export function axesOf(table: LiveTable, shape: Shape): Axis[] {
  const [key, usable] = [keyColumns(shape), usableColumns(table, shape)];
  const typed = usable.flatMap((column): Axis[] => {
    const type = timeTypeOf(column);
    return type ? [{ columns: [column.name], type, nullable: column.nullable }] : [];
  });
  const hashed = (key.length > 0 ? key : usable).slice(0, HASHED_COLUMNS).map(({ name }) => name);
  return hashed.length > 0 ? [...typed, { columns: hashed, type: 'hash', nullable: false }] : [];
}

/** Whether an axis still places every row of a table that may have been altered. */
export function stillFits({ columns, type, nullable }: Axis, table: LiveTable, shape: Shape): boolean {
  const fits = (column: Column) => type === 'hash' || (timeTypeOf(column) === type && (nullable || !column.nullable));
  return columns.every((name) => usableColumns(table, shape).some((column) => column.name === name && fits(column)));
}

/** Unlike a cast, `concat` prints a value as the stream does. */
export function axisSql({ columns, type }: Axis): string {
  if (type !== 'hash') return identifier(columns[0] ?? '');
  const text = `concat(${columns.map(identifier).join(", '|', ")})`;
  return `('x' || left(md5(convert_to(${text}, 'UTF8')), ${HASH_DIGITS}))::bit(${4 * HASH_DIGITS})::int8`;
}

/** A null has the lowest ordinal. */
export function axisConditions(axis: Axis, span: Span): string[] {
  const sql = axisSql(axis);
  const conditions = spanConditions(sql, axis.type === 'hash' ? 'int8' : axis.type, span);
  return axis.nullable && span.start === EARLIEST ? conditions.map((one) => `(${one} OR ${sql} IS NULL)`) : conditions;
}

export const axisOrder = (axis: Axis, sql = axisSql(axis)): string => (axis.nullable ? `${sql} NULLS FIRST` : sql);

export const ordinalOfText = (text: string | null): bigint => (text === null ? EARLIEST : instantOf(text));

/** Gives the function that places a row with these columns, or null if they lack the axis. */
export function placer({ columns: names, type }: Axis, columns: readonly Column[]): ((row: Tuple) => bigint) | null {
  const indexes = names.map((name) => columns.findIndex((column) => column.name === name));
  if (indexes.includes(-1)) return null;
  const textAt = (row: Tuple, index: number) => {
    const value = row.at(index);
    return typeof value === 'string' ? value : null;
  };
  if (type === 'hash') {
    return (row) => {
      const text = indexes.map((index) => textAt(row, index) ?? '').join('|');
      return BigInt(`0x${hash('md5', text).slice(0, HASH_DIGITS)}`);
    };
  }
  const index = indexes[0] as number;
  if (timeTypeOf(columns[index] as Column) !== type) return null;
  let [lastText, lastOrdinal]: [string | null, bigint] = [null, EARLIEST];
  return (row) => {
    const text = textAt(row, index);
    if (text !== lastText) [lastText, lastOrdinal] = [text, ordinalOfText(text)];
    return lastOrdinal;
  };
}
