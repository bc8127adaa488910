import type { Relation } from '../../catalog/inventory.ts';
import { CATALOG_SCHEMA, type Server } from '../../catalog/server.ts';
import { one, type Queryable } from '../../postgres/sql.ts';
import { type Publication, type PublicationNames, triggerName } from './names.ts';

interface Listed {
  main: number[];
  inserts: number[];
  /** Whose tables are all in the publication of inserts. */
  schemas: string[];
  /** The tables of TimescaleDB's catalog that are in the main publication. */
  catalog: string[];
  /** The main publication is FOR ALL TABLES. */
  everything: boolean;
  trigger: boolean;
}

const publication = (parameter: string) => `(SELECT oid FROM pg_publication WHERE pubname = ${parameter})`;

const listedIn = (parameter: string) =>
  `(SELECT coalesce(json_agg(prrelid::int8), '[]') FROM pg_publication_rel WHERE prpubid = ${publication(parameter)})`;

const SCHEMAS = `ARRAY(SELECT nspname::text FROM pg_publication_namespace JOIN pg_namespace n ON n.oid = pnnspid
  WHERE pnpubid = ${publication('$2')})`;

export const publishesSchemas = (server: Server): boolean => server.version >= 150_000;

/** Which relations are in which publication. */
export class Membership {
  readonly schemas: readonly string[];
  readonly catalog: readonly string[];
  readonly trigger: boolean;
  readonly everything: boolean;
  readonly #listed: Record<Publication, ReadonlySet<number>>;

  private constructor({ main, inserts, schemas, catalog, trigger, everything }: Listed) {
    this.#listed = { main: new Set(main), inserts: new Set(inserts) };
    this.schemas = schemas;
    this.catalog = catalog;
    this.trigger = trigger;
    this.everything = everything;
  }

  static async load(db: Queryable, server: Server, names: PublicationNames): Promise<Membership> {
    const sql = `
      SELECT ${listedIn('$1')} AS main, ${listedIn('$2')} AS inserts,
        ${publishesSchemas(server) ? SCHEMAS : "'{}'::text[]"} AS schemas,
        ARRAY(SELECT tablename::text FROM (SELECT relname AS tablename, oid FROM pg_class
            WHERE relnamespace = to_regnamespace('${CATALOG_SCHEMA}') AND relkind = 'r') c, pg_publication p
          WHERE pubname = $1 AND (puballtables OR EXISTS (
            SELECT FROM pg_publication_rel WHERE prrelid = c.oid AND prpubid = p.oid))) AS catalog,
        EXISTS (SELECT FROM pg_publication WHERE pubname = $1 AND puballtables) AS everything,
        EXISTS (SELECT FROM pg_event_trigger WHERE evtname = $3 AND evtenabled IN ('O', 'A')) AS trigger`;
    return new Membership(await one<Listed>(db, sql, [names.main, names.inserts, triggerName(names)]));
  }

  /** The rows whose changes alter a membership. */
  static watched(server: Server): string[] {
    return [
      'pg_publication',
      'pg_publication_rel',
      'pg_event_trigger',
      ...(publishesSchemas(server) ? ['pg_publication_namespace'] : []),
    ];
  }

  /** Whether the stream tells of new chunks and renamed hypertables as they happen. */
  get catalogStreamed(): boolean {
    return this.catalog.includes('chunk') && this.catalog.includes('hypertable');
  }

  lists(name: Publication, { oid }: Relation): boolean {
    return this.#listed[name].has(oid) || (name === 'main' && this.everything);
  }

  /** The publication that carries the most of a relation's changes. */
  placeOf(relation: Relation): Publication | null {
    if (this.lists('main', relation)) return 'main';
    return this.lists('inserts', relation) || this.schemas.includes(relation.schema) ? 'inserts' : null;
  }
}
