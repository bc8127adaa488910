/** Reads changes to TimescaleDB's catalog as they come in the stream. Columns are found by name, in any layout. */

import type { QualifiedName } from '../change/table.ts';
import type { RelationMessage, RowMessage } from '../postgres/pgoutput.ts';
import type { Span } from './time.ts';

/** The tables worth publishing. `hypertable` and `chunk` are enough to route every row. */
export const FOLLOWED_CATALOG = [
  'hypertable',
  'chunk',
  'dimension_slice',
  'compression_settings',
  'continuous_agg',
  'compression_chunk_size',
];

export type CatalogEvent =
  | { about: 'hypertable'; id: number; name: QualifiedName; chunkSchema: string; chunkPrefix: string; hidden: boolean }
  | { about: 'aggregate'; id: number; name: QualifiedName }
  | {
      about: 'chunk';
      created: boolean;
      id: number;
      hypertable: number;
      /** Null when the relation was gone by the time the row was printed. */
      name: QualifiedName | null;
      status: number;
      compressedChunk: number | null;
    }
  | { about: 'chunk_removed'; id: number }
  /** The rows that a chunk had when it was compressed. */
  | { about: 'record'; op: RowMessage['tag']; chunk: number; rows: number }
  | { about: 'slice'; dimension: number; chunk: number | null; span: Span }
  | { about: 'storage'; op: RowMessage['tag']; chunk: QualifiedName | null; compressed: QualifiedName | null };

const REGCLASS = /^("(?:[^"]|"")+"|[^."]+)\.("(?:[^"]|"")+"|[^."]+)$/;

/** With `pg_catalog` alone on the search path, a relation's name is always printed with its schema. */
function regclass(text: string | null): QualifiedName | null {
  const [, schema, name] = REGCLASS.exec(text ?? '') ?? [];
  const bare = (part: string) => (part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part);
  return schema && name ? { schema: bare(schema), name: bare(name) } : null;
}

/** Far more than a relation can have, and few enough that sums of thousands stay exact. */
const MOST_ROWS = 2 ** 40;

/**
 * A number of rows from a catalog, or 0 if it cannot be one. `split_chunk` scales such numbers by a fraction, which for
 * a chunk without rows is not a number.
 */
export const plausibleRows = (rows: number): number => (rows >= 0 && rows <= MOST_ROWS ? Math.round(rows) : 0);

export function readCatalogRow(relation: RelationMessage, row: RowMessage): CatalogEvent | null {
  const tuple = row.after ?? row.before;
  const text = (column: string) => {
    const value = tuple?.at(relation.columns.findIndex(({ name }) => name === column));
    return typeof value === 'string' ? value : null;
  };
  const number = (column: string) => (text(column) === null ? null : Number(text(column)));
  const named = (schema: string, name: string) => ({ schema: text(schema) ?? '', name: text(name) ?? '' });
  const id = number('id') ?? 0;

  if (relation.name === 'compression_settings') {
    return {
      about: 'storage',
      op: row.tag,
      chunk: regclass(text('relid')),
      compressed: regclass(text('compress_relid')),
    };
  }
  if (relation.name === 'compression_chunk_size') {
    return {
      about: 'record',
      op: row.tag,
      chunk: number('chunk_id') ?? 0,
      rows: plausibleRows(number('numrows_pre_compression') ?? 0),
    };
  }
  // Before 2.26 a chunk under a continuous aggregate keeps its row, marked as dropped.
  if (relation.name === 'chunk' && (row.tag === 'delete' || text('dropped') === 't')) {
    return { about: 'chunk_removed', id };
  }
  if (row.tag === 'delete') return null;
  switch (relation.name) {
    case 'hypertable':
      return {
        about: 'hypertable',
        id,
        name: named('schema_name', 'table_name'),
        chunkSchema: text('associated_schema_name') ?? '',
        chunkPrefix: text('associated_table_prefix') ?? '',
        hidden: text('compression_state') === '2',
      };
    case 'continuous_agg':
      return {
        about: 'aggregate',
        id: number('mat_hypertable_id') ?? 0,
        name: named('user_view_schema', 'user_view_name'),
      };
    case 'chunk':
      return {
        about: 'chunk',
        created: row.tag === 'insert',
        id,
        hypertable: number('hypertable_id') ?? 0,
        name: text('table_name') === null ? regclass(text('relid')) : named('schema_name', 'table_name'),
        status: number('status') ?? 0,
        compressedChunk: number('compressed_chunk_id'),
      };
    case 'dimension_slice':
      return {
        about: 'slice',
        dimension: number('dimension_id') ?? 0,
        chunk: number('chunk_id'),
        span: { start: BigInt(text('range_start') ?? 0), end: BigInt(text('range_end') ?? 0) },
      };
    default:
      return null;
  }
}

/** The column that counts a batch's rows, which only relations of compressed batches have. */
export const BATCH_COUNT_COLUMN = '_ts_meta_count';

export const holdsBatches = (relation: RelationMessage): boolean =>
  relation.columns.some(({ name }) => name === BATCH_COUNT_COLUMN);

/** What TimescaleDB's own names say: the hypertable's prefix and the chunk's id. */
export function parseChunkName(name: string): { prefix: string; id: number } | null {
  const [, prefix, id] = /^(.*)_(\d+)_chunk(?:_compressed)?$/s.exec(name) ?? [];
  return prefix === undefined ? null : { prefix, id: Number(id) };
}
