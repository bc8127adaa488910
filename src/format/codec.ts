import type { ByteWriter } from '../bytes/writer.ts';
import type { PgType } from '../change/table.ts';
import type { Tuple } from '../change/tuple.ts';
import { quote } from './json.ts';
import { copyBoolean, copyString, copyVerbatim, type Shortcut } from './shortcuts.ts';
import { parseHstore } from './text/containers.ts';
import { checkedInteger } from './text/numbers.ts';
import { infinitySign } from './text/temporal.ts';

/**
 * From PostgreSQL's text for a value to JSON text. Throws a `RangeError` when the field's type cannot hold the value.
 * A text inside a composite may be of another type, and then gives a `SyntaxError` or at least valid JSON. A shortcut
 * checks nothing, since it is only given a whole column, whose type comes with the row.
 */
export type Encode = ((text: string) => string) & { readonly shortcut?: Shortcut };

/** The shortcut goes with the function, so an encoder that is built on this one does not inherit it. */
export const withShortcut = (shortcut: Shortcut, encode: Encode): Encode =>
  Object.assign((text: string) => encode(text), { shortcut });

/** Writes a column's value if it has a text that the shortcut takes. Returns whether it did. */
export function tookShortcut(out: ByteWriter, shortcut: Shortcut | undefined, tuple: Tuple, column: number): boolean {
  const start = tuple.startOf(column);
  return start >= 0 && shortcut !== undefined && shortcut(out, tuple.page, start, tuple.endOf(start));
}

export interface Codec<Schema> {
  schema: Schema;
  encode: Encode;
}

/** Looks through domains. The innermost modifier is the one that counts. */
export function underlying(type: PgType, typmod: number): { type: PgType; typmod: number } {
  if (type.kind !== 'domain') return { type, typmod };
  return underlying(type.base, type.typmod >= 0 ? type.typmod : typmod);
}

/** A built-in type's name, or `extension.NAME`: an extension's types can be in any schema. */
export const lookupName = ({ schema, name }: PgType): string => (schema === 'pg_catalog' ? name : `extension.${name}`);

export const encodeInteger = withShortcut(copyVerbatim, checkedInteger);

export const encodeString = withShortcut(copyString, quote);

export const encodeBoolean = withShortcut(copyBoolean, (text) => {
  if (text !== 't' && text !== 'f') throw new SyntaxError('not a boolean');
  return String(text === 't');
});

export const encodeHstore: Encode = (text) =>
  `{${parseHstore(text)
    .map(([key, value]) => `${quote(key)}:${value === null ? 'null' : quote(value)}`)
    .join(',')}}`;

/** The JSON for `-infinity` and for `infinity`. */
export type Infinities = readonly [string, string];

export const INT32_ENDS: Infinities = ['-2147483648', '2147483647'];
export const INT64_ENDS: Infinities = ['-9223372036854775808', '9223372036854775807'];
export const INFINITY_WORDS: Infinities = ['"-infinity"', '"infinity"'];

export const orInfinity =
  ([low, high]: Infinities, encode: Encode): Encode =>
  (text) => {
    const sign = infinitySign(text);
    return sign === 0 ? encode(text) : sign < 0 ? low : high;
  };

export function checkedInt64(digits: string): string {
  const limit = INT64_ENDS[digits[0] === '-' ? 0 : 1];
  if (digits.length < limit.length || (digits.length === limit.length && digits <= limit)) return digits;
  throw new RangeError('beyond 64 bits');
}
