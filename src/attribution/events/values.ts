import type { Settings } from '../config.ts';
import { LAST_US, parseTime } from '../model/time.ts';

export type Row = Record<string, unknown>;

/** A string, which is left alone, or a number that is too long to be safe in a double. */
const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?\d[\d.eE+-]{15,})/g;

/** `JSON.parse`, except that a number of 16 characters or more comes as its text. Undefined when it is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text.replace(STRING_OR_LONG_NUMBER, (match, number) => (number ? `"${number}"` : match)));
  } catch {
    return undefined;
  }
}

export const isRow = (value: unknown): value is Row =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** Names are the user's, and may be `constructor` or `__proto__`. */
export const member = (row: Row, name: string): unknown => (Object.hasOwn(row, name) ? row[name] : undefined);

/** A json column comes as a string, an hstore as either. What holds no object counts as an empty one. */
export function asObject(value: unknown): Row {
  const parsed = typeof value === 'string' ? parseJson(value) : value;
  return isRow(parsed) ? parsed : {};
}

const UNSTORABLE = /\0|\p{Surrogate}/gu;

/** Text that PostgreSQL can store, which is without NUL and lone surrogates. */
export function asText(value: unknown): string | null {
  if (value === null || value === undefined) return null;
  try {
    return (typeof value === 'string' ? value : JSON.stringify(value)).replace(UNSTORABLE, '\ufffd');
  } catch {
    // Nested too deeply to be written out.
    return null;
  }
}

/** Two of them must fit in an index entry. */
const MAX_ID_LENGTH = 256;

/** Ids are only compared, so any type and any encoding will do, as long as a column keeps to one. */
export function asId(value: unknown): string | null {
  const id = asText(value);
  return id === null || id === '' || id.length > MAX_ID_LENGTH ? null : id;
}

export function asParentId(value: unknown): string | null {
  const id = asId(value);
  return id === '0' ? null : id;
}

/** Takes `consumer`, `SPAN_KIND_CONSUMER` and so on, or the kind's number in OTLP. */
export const isConsumerKind = (value: unknown): boolean =>
  /^((span_?kind[_.]?)?consumer|5)$/i.test(asText(value) ?? '');

const DECIMALS_OF_UNIT = { s: 0, ms: 3, us: 6, ns: 9 } as const;

function numberAsUs(text: string, unit: Settings['timeunit']): bigint | null {
  const [, whole, fraction = ''] = /^(\d{1,20})(?:\.(\d+))?$/.exec(text) ?? [];
  if (whole === undefined) return null;
  // From 1973 to 5138, a time's number of digits tells its unit.
  const guess = Math.min(9, 3 * Math.max(0, Math.ceil((whole.length - 11) / 3)));
  const decimals = unit === 'auto' ? guess : DECIMALS_OF_UNIT[unit];
  return BigInt(whole + fraction.slice(0, 6).padEnd(6, '0')) / 10n ** BigInt(decimals);
}

/** Debezium's `structured` mode. */
function structAsUs(struct: Row): bigint | null {
  const part = (name: string, digits = 2) => String(member(struct, name)).padStart(digits, '0');
  const date = `${part('year', 4)}-${part('month')}-${part('day')}`;
  const us = parseTime(`${date}T${part('hour')}:${part('minute')}:${part('second')}.${part('nanos', 9)}Z`);
  const offsetSeconds = member(struct, 'offset_seconds') ?? 0;
  return us !== null && Number.isInteger(offsetSeconds) ? us - BigInt(offsetSeconds as number) * 1_000_000n : null;
}

/** Microseconds since 1970; null when it is no time, or before 1970 or after 2255. */
export function asTime(value: unknown, unit: Settings['timeunit']): number | null {
  const text = asText(value) ?? '';
  const us = isRow(value) ? structAsUs(value) : (parseTime(text) ?? numberAsUs(text, unit));
  return us !== null && us >= 0n && us <= LAST_US ? Number(us) : null;
}
