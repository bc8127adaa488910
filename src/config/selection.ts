import type { QualifiedName, TableKind } from '../change/table.ts';
import { TableSelector } from './patterns.ts';
import type { Config } from './schema.ts';

export type Patterns = Record<'hypertables' | 'tables', { includes: string[]; excludes: string[] }>;

/** The tables that a stream is about. */
export class Selection {
  readonly patterns: Patterns;
  readonly hypertables: TableSelector;
  readonly tables: TableSelector;

  constructor(patterns: Patterns) {
    this.patterns = patterns;
    this.hypertables = new TableSelector(patterns.hypertables, 'timescaledb.hypertables');
    this.tables = new TableSelector(patterns.tables, 'postgresql.tables');
  }

  static of({ postgresql, timescaledb, statestorage }: Config): Selection {
    // Streaming the state table would make each confirmation cause the next.
    const own = statestorage.type === 'postgres' ? [withSchema(statestorage.postgres.table)] : [];
    const { includes, excludes } = postgresql.tables;
    return new Selection({
      hypertables: { includes: [...timescaledb.hypertables.includes], excludes: [...timescaledb.hypertables.excludes] },
      tables: { includes: [...includes], excludes: [...excludes, ...own] },
    });
  }

  has(kind: TableKind, name: QualifiedName): boolean {
    return (kind === 'table' ? this.tables : this.hypertables).matches(name);
  }
}

const withSchema = (table: string) => (table.replace(/"[^"]*"/g, '').includes('.') ? table : `public.${table}`);

/** The `events` switches that apply to a kind of table. */
export const switchesFor = (config: Config, kind: TableKind) =>
  kind === 'table' ? config.postgresql.events : config.timescaledb.events;

/** Whether a rule excludes, masks or hashes this column. */
export const hidesColumn = ({ sink }: Config, table: QualifiedName, column: string): boolean =>
  Object.entries(sink.rules).some(
    ([name, { tables, exclude, mask, hash }]) =>
      [...exclude, ...mask, ...hash].includes(column) &&
      new TableSelector(tables, `sink.rules.${name}.tables`).matches(table),
  );
