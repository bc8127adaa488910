import type { Relation } from '../../catalog/inventory.ts';
import { CATALOG_SCHEMA, type Server } from '../../catalog/server.ts';
import { one, type Queryable } from '../../postgres/sql.ts';
import { type Publication, type PublicationNames, poolNames, triggerName } from './names.ts';
import { OPENED_SQL, type PoolUse, reads } from './pool.ts';

interface PublicationRow {
  name: string;
  /** Null when it does not even publish inserts. */
  carries: Publication | null;
  everything: boolean;
  viaRoot: boolean;
  tables: number[];
  /** The tables that cannot be listed in a second publication without changing or breaking their stream. */
  restricted: number[];
  schemas: string[];
  opened: string | null;
}

interface Loaded {
  publications: PublicationRow[];
  catalog: Record<string, number>;
  partitioned: number[];
  /** The version of the enabled event trigger. */
  trigger: number | null;
}

export const publishesSchemas = (server: Server): boolean => server.version >= 150_000;

const oids = (query: string) => `(SELECT coalesce(json_agg(member::int8), '[]') FROM (${query}) AS members (member))`;

const LISTED = 'SELECT prrelid FROM pg_publication_rel WHERE prpubid = p.oid';

const SCHEMAS = `ARRAY(SELECT nspname::text FROM pg_publication_namespace JOIN pg_namespace n ON n.oid = pnnspid
  WHERE pnpubid = p.oid)`;

/** Row filters of two publications are joined by OR, and pgoutput refuses a table whose columns differ between them. */
const restrictedSql = (server: Server) =>
  publishesSchemas(server)
    ? `${LISTED} AND (prqual IS NOT NULL OR prattrs IS NOT NULL OR to_jsonb(p) ->> 'pubgencols' = 'n'
        AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = prrelid AND attgenerated = 's'))`
    : `${LISTED} AND false`;

const membershipSql = (server: Server) => `
  SELECT (SELECT coalesce(json_agg(json_build_object('name', pubname, 'everything', puballtables, 'viaRoot', pubviaroot,
        'carries', CASE WHEN pubinsert AND pubupdate AND pubdelete AND pubtruncate THEN 'main' WHEN pubinsert THEN 'inserts' END,
        'tables', ${oids(LISTED)}, 'restricted', ${oids(restrictedSql(server))},
        'schemas', ${publishesSchemas(server) ? SCHEMAS : "'{}'::text[]"}, 'opened', ${OPENED_SQL})), '[]')
      FROM pg_publication p WHERE pubname = ANY ($1)) AS publications,
    (SELECT coalesce(json_object_agg(relname, oid::int8), '{}') FROM pg_class
      WHERE relnamespace = to_regnamespace('${CATALOG_SCHEMA}') AND relname IN ('chunk', 'hypertable')) AS catalog,
    ${oids('SELECT partrelid FROM pg_partitioned_table')} AS partitioned,
    (SELECT coalesce(substring(obj_description(oid, 'pg_event_trigger') FROM '"hypertail":([0-9]+)')::int, 1)
      FROM pg_event_trigger WHERE evtname = $2 AND evtenabled IN ('O', 'A')) AS trigger`;

/** Which relations are in which publication, counting only those that a slot reads. */
export class Membership {
  /** The schemas whose tables are all in the publication of inserts. */
  readonly schemas: readonly string[];
  /** Whether the event trigger publishes new chunks where this slot reads them. */
  readonly trigger: boolean;
  /** The trigger is that of version 1, which makes writers wait for each other. */
  readonly triggerIsOutdated: boolean;
  /** The configured publication is FOR ALL TABLES. */
  readonly everything: boolean;
  /** Whether the stream tells of new chunks and renamed hypertables as they happen. */
  readonly catalogStreamed: boolean;
  /** The positions at which the pool's publications that this slot does not read were opened. */
  readonly unreadPool: readonly bigint[];
  /** Those of Hypertail's publications that list each relation. */
  readonly #listings = new Map<number, { name: string; carries: Publication }[]>();
  readonly #inUnreadPool: ReadonlySet<number>;
  readonly #users: { row: PublicationRow; tables: Set<number>; restricted: Set<number> } | undefined;
  readonly #partitioned: ReadonlySet<number>;

  constructor({ publications, catalog, partitioned, trigger }: Loaded, names: PublicationNames, use: PoolUse | 'all') {
    const unread = publications.filter(
      ({ opened }) => opened && use !== 'all' && !reads(use, { opened: BigInt(opened) }),
    );
    const users = publications.find(
      ({ name, everything }) => name === names.configured && (name !== names.main || everything),
    );
    for (const row of publications) {
      if (row === users || unread.includes(row)) continue;
      const carries = row.name === names.main || names.pool.main.includes(row.name) ? 'main' : 'inserts';
      for (const oid of row.tables)
        this.#listings.set(oid, [...(this.#listings.get(oid) ?? []), { name: row.name, carries }]);
    }
    this.#users = users && { row: users, tables: new Set(users.tables), restricted: new Set(users.restricted) };
    this.#partitioned = new Set(partitioned);
    this.#inUnreadPool = new Set(unread.flatMap(({ tables }) => tables));
    this.unreadPool = [...new Set(unread.map(({ opened }) => BigInt(opened ?? 0)))];
    this.schemas = publications.find(({ name }) => name === names.inserts)?.schemas ?? [];
    this.triggerIsOutdated = trigger === 1;
    this.trigger =
      trigger === 1 || (trigger !== null && unread.length === 0 && publications.some(({ opened }) => opened));
    this.everything = Boolean(users?.everything && users.carries === 'main');
    this.catalogStreamed = [catalog.chunk, catalog.hypertable].every(
      (oid) => oid && this.lists('main', { oid, schema: CATALOG_SCHEMA }),
    );
  }

  static async load(db: Queryable, server: Server, names: PublicationNames, use: PoolUse | 'all'): Promise<Membership> {
    const all = [names.configured, names.main, names.inserts, ...poolNames(names)];
    return new Membership(await one<Loaded>(db, membershipSql(server), [all, triggerName(names)]), names, use);
  }

  /** The rows whose changes alter a membership. */
  static watched(server: Server): string[] {
    return [
      'pg_publication',
      'pg_publication_rel',
      'pg_event_trigger',
      `pg_description WHERE objoid IN (SELECT oid FROM pg_publication) AND length(description) < 100`,
      ...(publishesSchemas(server) ? ['pg_publication_namespace'] : []),
    ];
  }

  /** The publications that Hypertail may take a relation out of. */
  listingsOf({ oid }: Pick<Relation, 'oid'>, which?: Publication): string[] {
    return (this.#listings.get(oid) ?? [])
      .filter(({ carries }) => carries === (which ?? carries))
      .map(({ name }) => name);
  }

  lists(which: Publication, relation: Pick<Relation, 'oid' | 'schema'>): boolean {
    return this.listingsOf(relation, which).length > 0 || this.#placeInUsers(relation) === which;
  }

  /** The user's publication decides how this relation is streamed, and Hypertail has nothing to add or take away. */
  isLeftToUser(relation: Relation): boolean {
    return this.#placeInUsers(relation) === 'main' && this.listingsOf(relation, 'main').length === 0;
  }

  isInUnreadPool({ oid }: Relation): boolean {
    return this.#inUnreadPool.has(oid);
  }

  /** The publication that carries the most of a relation's changes. */
  placeOf(relation: Pick<Relation, 'oid' | 'schema'>): Publication | null {
    if (this.lists('main', relation)) return 'main';
    return this.lists('inserts', relation) || this.schemas.includes(relation.schema) ? 'inserts' : null;
  }

  #placeInUsers({ oid, schema }: Pick<Relation, 'oid' | 'schema'>): Publication | null {
    if (!this.#users) return null;
    const { row, tables, restricted } = this.#users;
    if (restricted.has(oid)) return 'main';
    // Without that option the changes of a partitioned table come under the names of its partitions.
    if (this.#partitioned.has(oid) && !row.viaRoot) return null;
    return row.everything || tables.has(oid) || row.schemas.includes(schema) ? row.carries : null;
  }
}
