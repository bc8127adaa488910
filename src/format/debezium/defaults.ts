import type { Column } from '../../change/table.ts';
import { lookupName } from '../codec.ts';
import { RawJson } from '../json.ts';
import type { ConnectCodec } from './modes.ts';
import { numericScale } from './numbers.ts';

const INTEGER = /^-?\d{1,19}$/;
const DECIMAL = /^-?\d+(?:\.\d+)?$/;
const BITS = /^[01]+$/;
const ANY = /^/;

/** The types whose defaults Debezium declares: which constants fit, and what it puts for a function's result. */
const DECLARED = new Map<string, [constant: RegExp, generated: string]>(
  Object.entries({
    bool: [/^[tf]$/, 'f'],
    int2: [INTEGER, '0'],
    int4: [INTEGER, '0'],
    int8: [INTEGER, '0'],
    float4: [DECIMAL, '0'],
    float8: [DECIMAL, '0'],
    numeric: [DECIMAL, '0'],
    bit: [BITS, '0'],
    varbit: [BITS, '0'],
    text: [ANY, ''],
    varchar: [ANY, ''],
    bpchar: [ANY, ''],
    xml: [ANY, ''],
    json: [ANY, '{}'],
    jsonb: [ANY, '{}'],
    uuid: [/^[\da-f-]{36}$/, '00000000-0000-0000-0000-000000000000'],
    date: [ANY, '1970-01-01'],
    time: [/^[\d:.]+$/, '00:00:00'],
    timestamp: [ANY, '1970-01-01 00:00:00'],
    timestamptz: [ANY, '1970-01-01 00:00:00+00'],
    interval: [ANY, '00:00:00'],
  }),
);

const GENERATED = /^(?:\(?[\w.]+\(|(?:current_(?:timestamp|time|date)|localtime|localtimestamp)$)/i;

/** The text of a constant as `pg_get_expr` prints one: `7`, `true` or `'a'::text`. */
function constantIn(sql: string): string | undefined {
  if (sql === 'true' || sql === 'false') return sql[0];
  if (DECIMAL.test(sql)) return sql;
  const end = sql.lastIndexOf("'::");
  const body = sql.slice(1, end);
  return sql[0] === "'" && end > 0 && !body.replaceAll("''", '').includes("'") ? body.replaceAll("''", "'") : undefined;
}

/** As PostgreSQL would print it from the column. */
function withScale(decimal: string, typmod: number): string {
  if (typmod < 0) return decimal;
  const [whole = '', part = ''] = decimal.split('.');
  const scale = numericScale(typmod);
  if (part.length > scale) throw new RangeError('the default would be rounded');
  return scale === 0 ? whole : `${whole}.${part.padEnd(scale, '0')}`;
}

/**
 * The default that a field's schema declares. A nullable column declares none, since Kafka Connect would read
 * each of its NULLs as that default.
 */
export function schemaDefault(column: Column, { schema, encode }: ConnectCodec): RawJson | undefined {
  const { type, typmod, nullable, defaultExpression: sql } = column;
  if (nullable || sql === null || schema.type === 'struct') return undefined;
  const name = lookupName(type);
  const [fits, generated] = type.kind === 'enum' ? [ANY] : (DECLARED.get(name) ?? []);
  const text = GENERATED.test(sql) ? generated : constantIn(sql);
  if (text === undefined || !fits?.test(text)) return undefined;
  try {
    return new RawJson(encode(name === 'numeric' ? withScale(text, typmod) : text));
  } catch {
    return undefined;
  }
}
