import type { Relation } from '../../catalog/inventory.ts';
import type { Server } from '../../catalog/server.ts';
import { type Queryable, rows } from '../../postgres/sql.ts';
import { precedes } from '../../postgres/visibility.ts';
import { publishesSchemas } from './membership.ts';
import { PUBLICATIONS, type Publication, type PublicationNames, poolNames } from './names.ts';

/** The catalog rows by which relations are published. Their oids show whether a publication was ever interrupted. */

interface PublicationRow {
  oid: number;
  name: string;
  changedBy: number;
  owner: number;
  complete: boolean;
  everything: boolean;
  /** Hypertail made it, and it no longer has the options that it was made with. */
  altered: boolean;
  /** Each is a relation's oid or a schema's name, with the oid of the row that publishes it and its transaction. */
  members: [number | string, number, number][];
}

/** The oldest catalog row that publishes as much of a relation as any, and the transaction that made it. */
interface Listing {
  oid: number;
  xid: number;
}

export class Listings {
  /** By oid: the transaction that last changed each publication, and its owner. */
  readonly publications: Record<string, [number, number]> = {};
  readonly altered: [name: string, carries: Publication][] = [];
  readonly #oldest: Record<Publication, Map<number | string, Listing>> = { main: new Map(), inserts: new Map() };

  constructor(found: readonly PublicationRow[], names: PublicationNames) {
    for (const { oid, name, changedBy, owner, complete, everything, altered, members } of found) {
      const isMain = name === names.main || names.pool.main.includes(name) || (name === names.configured && complete);
      const oldest = this.#oldest[isMain ? 'main' : 'inserts'];
      this.publications[oid] = [changedBy, owner];
      if (altered) this.altered.push([name, isMain ? 'main' : 'inserts']);
      for (const [member, row, xid] of everything ? [['', oid, changedBy] as const] : members) {
        if (!precedes(oldest.get(member)?.oid ?? row, row)) oldest.set(member, { oid: row, xid });
      }
    }
  }

  static async load(db: Queryable, server: Server, names: PublicationNames): Promise<Listings> {
    const schemas = `UNION ALL SELECT json_build_array(nspname, s.oid::int8, s.xmin::text::int8) FROM pg_publication_namespace s
      JOIN pg_namespace n ON n.oid = pnnspid WHERE pnpubid = p.oid`;
    const sql = `
      SELECT p.oid, pubname AS name, p.xmin::text::float8 AS "changedBy", pubowner AS owner, puballtables AS everything,
        pubinsert AND pubupdate AND pubdelete AND pubtruncate AS complete,
        pubname = ANY ($2) AND EXISTS (SELECT FROM pg_publication WHERE pubname = $4) AND NOT (pubinsert AND pubtruncate
          AND pubviaroot AND pubupdate = pubdelete AND pubupdate = (pubname = ANY ($3))) AS altered,
        (SELECT coalesce(json_agg(member), '[]') FROM (SELECT json_build_array(prrelid::int8, oid::int8, xmin::text::int8) AS member
          FROM pg_publication_rel WHERE prpubid = p.oid ${publishesSchemas(server) ? schemas : ''}) members) AS members
      FROM pg_publication p WHERE pubname = ANY ($1)`;
    const own = [names.main, names.inserts, ...poolNames(names)];
    return new Listings(
      await rows(db, sql, [[names.configured, ...own], own, [names.main, ...names.pool.main], names.state]),
      names,
    );
  }

  of({ oid, schema }: Pick<Relation, 'oid' | 'schema'>, only?: Publication): Listing | null {
    for (const carries of only ? [only] : PUBLICATIONS) {
      const found = [oid, schema, ''].flatMap((member) => this.#oldest[carries].get(member) ?? []);
      if (found.length > 0) return found.reduce((a, b) => (precedes(a.oid, b.oid) ? a : b));
    }
    return null;
  }
}
