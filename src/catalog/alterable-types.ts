/** ALTER TYPE changes how values are printed, and the stream does not announce it. Only the live catalog can tell. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Attribute, PgType, RecordLayout } from '../change/table.ts';
import { one, type Queryable } from '../postgres/sql.ts';
import { precedes, Visibility } from '../postgres/visibility.ts';
import { loadTypes } from './types.ts';

/** A row of `pg_attribute`. A dropped attribute keeps its number, but neither its name nor its type. */
interface AttributeRow {
  owner: number;
  number: number;
  dropped: boolean;
  /** The transaction that added, renamed or dropped it. */
  changedBy: number;
}

interface Probe {
  snapshot: string;
  attributes: AttributeRow[];
  labels: string | null;
  /** Transactions that are changing one of the composites, or tried to. */
  changing: number[];
}

const PROBE = `
  WITH a AS (
    SELECT t.oid, attnum, attisdropped, a.xmin, ARRAY[a.xmax, c.xmax] AS xmaxes
    FROM pg_type t JOIN pg_class c ON c.oid = typrelid JOIN pg_attribute a ON attrelid = c.oid AND attnum > 0
    WHERE t.oid = ANY ($1::oid[]))
  SELECT pg_current_snapshot()::text AS snapshot,
    (SELECT coalesce(json_agg(json_build_object('owner', oid::int8, 'number', attnum, 'dropped', attisdropped,
      'changedBy', xmin::text::int8) ORDER BY oid, attnum), '[]') FROM a) AS attributes,
    (SELECT count(*) || ':' || sum(xmin::text::int8) FROM pg_enum WHERE enumtypid = ANY ($1)) AS labels,
    ARRAY(SELECT DISTINCT x::text::float8 FROM a, unnest(xmaxes) x WHERE x::text <> '0') AS changing`;

/** The oids of the composites and enums that a type is made of. */
function alterableParts(type: PgType): number[] {
  if (type.kind === 'composite') return [type.oid, ...type.attributes.flatMap(({ type }) => alterableParts(type))];
  if (type.kind === 'domain') return alterableParts(type.base);
  if (type.kind === 'array') return alterableParts(type.element);
  return type.kind === 'enum' ? [type.oid] : [];
}

/** A column that is a bare enum is left out, because a new label shows in the row itself. */
export const isAlterable = (type: PgType): boolean => type.kind !== 'enum' && alterableParts(type).length > 0;

/** An attribute that a row had, or may have had. */
export interface Candidate {
  /** Null if it was dropped before it was ever read. */
  attribute: Attribute | null;
  dropped: boolean;
  /** It was changed by the row's transaction or a later one, which may have been before or after the row. */
  recent: boolean;
}

/** Each doubles the number of layouts. */
const MAX_RECENT_DROPS = 6;

/** Attributes are only ever added at the end, so a row has a prefix of them, less those dropped by then. */
export function possibleLayouts(candidates: readonly Candidate[]): RecordLayout[] {
  const all = candidates.map(({ attribute }) => attribute);
  if (candidates.filter(({ dropped }) => dropped).length > MAX_RECENT_DROPS) return [all];
  const shortest = candidates.findLastIndex(({ recent }) => !recent) + 1;
  const layouts: RecordLayout[] = [];
  let prefixes: RecordLayout[] = [[]];
  for (const [index, { attribute, dropped }] of candidates.entries()) {
    if (index >= shortest) layouts.push(...prefixes);
    prefixes = [...prefixes.map((prefix) => [...prefix, attribute]), ...(dropped ? prefixes : [])];
  }
  return [...new Set([...layouts, ...prefixes])];
}

/** Describes composites and enums as a transaction in the stream may have seen them. */
export class AlterableTypes {
  readonly #db: Queryable;
  /** The types of columns, and their parts, as last read. One that has been dropped stays. */
  readonly #types = new Map<number, PgType>();
  /** Every attribute that was ever read, by `owner.number`. */
  readonly #attributes = new Map<string, Attribute>();
  #rows: AttributeRow[] = [];
  #version = '';
  #visibility: Visibility | null = null;

  constructor(db: Queryable) {
    this.#db = db;
  }

  /** Costs one statement if `xid` committed after the last look, and none in a backlog. */
  async asOf(type: PgType, xid: number): Promise<PgType> {
    if (!this.#types.has(type.oid)) {
      this.#types.set(type.oid, type);
      [this.#version, this.#visibility] = ['', null];
    }
    if (!this.#visibility?.sees(xid)) await this.#refresh(xid);
    return this.#describe(type, xid);
  }

  async #refresh(xid: number): Promise<void> {
    for (let round = 0; ; round++) {
      const parts = [...this.#types.values()].flatMap(alterableParts);
      const { snapshot, attributes, labels, changing } = await one<Probe>(this.#db, PROBE, [parts]);
      const version = JSON.stringify([attributes, labels]);
      // The types match the rows only if the probes before and after reading them agree.
      if (version !== this.#version) {
        for (const [oid, type] of await loadTypes(this.#db, this.#types.keys())) this.#types.set(oid, type);
        this.#version = version;
        continue;
      }
      this.#remember(attributes);
      this.#visibility = new Visibility(snapshot);
      // A transaction can arrive a moment before it is visible, which matters if it altered a type itself.
      if (this.#visibility.sees(xid) || changing.every((other) => precedes(other, xid))) return;
      await sleep(Math.min(round, 100));
    }
  }

  #remember(rows: AttributeRow[]): void {
    this.#rows = rows;
    let index = 0;
    for (const [at, { owner, number, dropped }] of rows.entries()) {
      if (owner !== rows[at - 1]?.owner) index = 0;
      const type = this.#types.get(owner);
      const attribute = !dropped && type?.kind === 'composite' && type.attributes[index++];
      if (attribute) this.#attributes.set(`${owner}.${number}`, attribute);
    }
  }

  #describe(known: PgType, xid: number): PgType {
    const type = this.#types.get(known.oid) ?? known;
    if (type.kind === 'domain') return { ...type, base: this.#describe(type.base, xid) };
    if (type.kind === 'array') return { ...type, element: this.#describe(type.element, xid) };
    const rows = this.#rows.filter(({ owner }) => owner === type.oid);
    if (type.kind !== 'composite' || rows.length === 0) return type;

    const candidates = rows.flatMap(({ number, dropped, changedBy }): Candidate[] => {
      // A frozen row keeps its xmin, which wraparound can make look like one of the future.
      const recent = !precedes(changedBy, xid) && this.#visibility?.sees(changedBy) === true;
      if (dropped && !recent) return [];
      const attribute = this.#attributes.get(`${type.oid}.${number}`);
      return [
        { attribute: attribute ? { ...attribute, type: this.#describe(attribute.type, xid) } : null, dropped, recent },
      ];
    });
    const isShadowed = (name: string) => type.attributes.some((live) => live.name === name);
    const attributes = candidates.flatMap(({ attribute, dropped }) =>
      attribute && !(dropped && isShadowed(attribute.name)) ? [attribute] : [],
    );
    return candidates.some(({ recent }) => recent)
      ? { ...type, attributes, layouts: possibleLayouts(candidates) }
      : { ...type, attributes };
  }
}
