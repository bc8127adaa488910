/** Turns a compressed batch, as it came in the stream, back into its rows. */

import { Tuple } from '../change/tuple.ts';
import type { RelationMessage } from '../postgres/pgoutput.ts';
import { one, type Queryable } from '../postgres/sql.ts';
import { BATCH_COUNT_COLUMN } from './catalog-rows.ts';
import type { Details, LiveColumn } from './shapes.ts';

/** The table's columns that a batch has. One that was dropped since is left out: its type is no longer known. */
export const batchColumns = (relation: RelationMessage, details: Details): LiveColumn[] =>
  details.columns.filter((column) => relation.columns.some(({ name }) => name === column.name));

/** The number of rows in a batch. */
export const rowsInBatch = ({ columns }: RelationMessage, batch: Tuple | null): number =>
  Number(batch?.at(columns.findIndex(({ name }) => name === BATCH_COUNT_COLUMN)) ?? 0);

/** A column of nulls, which the server's function refuses to expand. */
const ALL_NULL = 'Bg==';

const DATA = '_timescaledb_internal.compressed_data';

/** There are no arrays of arrays, so a column of arrays needs the function that 2.29 added. */
const valuesSql = (parameter: string, type: string, count: number) =>
  type.endsWith('[]')
    ? `SELECT decompressed.value FROM (SELECT ${parameter}::${DATA} AS value, ${count} AS ${BATCH_COUNT_COLUMN}) AS batch,
        _timescaledb_functions.decompress_batch(batch) AS decompressed (value ${type})`
    : `SELECT unnest(_timescaledb_functions.compressed_data_to_array(${parameter}::${DATA}, NULL::${type})) AS value`;

/** `format` prints a value as the stream does, which a cast to text does not for every type. */
const textsSql = (values: string) =>
  `ARRAY(SELECT CASE WHEN num_nulls(value) = 0 THEN format('%s', value) END FROM (${values}) AS expanded)`;

export async function expandBatch(
  db: Queryable,
  relation: RelationMessage,
  batch: Tuple,
  columns: readonly LiveColumn[],
): Promise<Tuple[]> {
  const cell = (column: string) => {
    const index = relation.columns.findIndex(({ name }) => name === column);
    const value = batch.at(index);
    return { type: relation.columns[index]?.type, text: typeof value === 'string' ? value : null };
  };
  const compressed = columns.filter(({ name, type }) => {
    const { type: stored, text } = cell(name);
    return stored !== type && text !== null && text !== ALL_NULL;
  });
  const count = rowsInBatch(relation, batch);
  const selects = compressed.map(
    ({ typeSql }, index) => `${textsSql(valuesSql(`$${index + 1}`, typeSql, count))} AS "${index}"`,
  );
  const texts = compressed.map(({ name }) => cell(name).text);
  const expanded = await one<Record<number, (string | null)[]>>(db, `SELECT ${selects.join(', ')}`, texts);

  const readers = columns.map((column) => {
    const values = expanded[compressed.indexOf(column)];
    if (values) return (row: number) => values[row] ?? null;
    // A segment-by column has one plain value. Any other is empty only if it was added after the batch was made.
    const { type, text } = cell(column.name);
    const value = type === column.type ? text : text === ALL_NULL ? null : column.missing;
    return () => value;
  });
  return Array.from({ length: count }, (_, row) => Tuple.of(readers.map((read) => read(row))));
}
