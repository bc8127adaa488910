import type { PgType } from '../change/table.ts';
import { type Queryable, rows } from '../postgres/sql.ts';

interface TypeRow {
  oid: number;
  name: string;
  schema: string;
  typtype: string;
  typmod: number;
  delimiter: string;
  /** The element, base or subtype. */
  inner: number | null;
  labels: string[] | null;
  attributes: { name: string; type: number; typmod: number }[] | null;
}

// `name`, `point` and `oidvector` have an element type too, but are not written as arrays.
// `rngmultitypid` is read through JSON because PostgreSQL 13 lacks it.
const TYPES = `
  SELECT t.oid, t.typname AS name, n.nspname AS schema, t.typtype, t.typtypmod AS typmod, t.typdelim AS delimiter,
    CASE
      WHEN t.typtype = 'd' THEN t.typbasetype
      WHEN t.typoutput = 'pg_catalog.array_out'::pg_catalog.regproc THEN t.typelem
      WHEN t.typtype IN ('r', 'm') THEN (
        SELECT r.rngsubtype FROM pg_range r WHERE r.rngtypid = t.oid OR to_jsonb(r) ->> 'rngmultitypid' = t.oid::text)
    END AS inner,
    (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid) AS labels,
    (SELECT json_agg(json_build_object('name', attname, 'type', atttypid::int8, 'typmod', atttypmod) ORDER BY attnum)
      FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped) AS attributes
  FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
  WHERE t.oid = ANY ($1::oid[])`;

/** Describes types with all that they are made of. One that has been dropped is missing from the result. */
export async function loadTypes(db: Queryable, oids: Iterable<number>): Promise<Map<number, PgType>> {
  const found = new Map<number, TypeRow>();
  for (let wanted = [...new Set(oids)]; wanted.length > 0; ) {
    const level = await rows<TypeRow>(db, TYPES, [wanted]);
    for (const row of level) found.set(row.oid, row);
    wanted = level
      .flatMap((row) => [row.inner, ...(row.attributes ?? []).map(({ type }) => type)])
      .filter((oid): oid is number => oid !== null && !found.has(oid));
  }

  const types = new Map<number, PgType>();
  const typeOf = (oid: number): PgType => {
    const row = found.get(oid);
    if (!row) return unknownType(oid);
    const type = types.get(oid) ?? describe(row);
    types.set(oid, type);
    return type;
  };
  const describe = ({ oid, name, schema, typtype, typmod, inner, labels, attributes }: TypeRow): PgType => {
    const named = { oid, name, schema };
    if (typtype === 'e') return { ...named, kind: 'enum', labels: labels ?? [] };
    if (typtype === 'c') {
      return {
        ...named,
        kind: 'composite',
        attributes: (attributes ?? []).map((a) => ({ ...a, type: typeOf(a.type) })),
      };
    }
    if (inner === null) return { ...named, kind: 'base' };
    if (typtype === 'd') return { ...named, kind: 'domain', base: typeOf(inner), typmod };
    if (typtype === 'b') {
      return { ...named, kind: 'array', element: typeOf(inner), delimiter: found.get(inner)?.delimiter ?? ',' };
    }
    return { ...named, kind: typtype === 'r' ? 'range' : 'multirange', subtype: typeOf(inner) };
  };
  for (const oid of found.keys()) typeOf(oid);
  return types;
}

/** Stands in for a type that no longer exists, whose values are sent as text. */
export const unknownType = (oid: number): PgType => ({ kind: 'base', oid, name: `dropped_${oid}`, schema: '' });
