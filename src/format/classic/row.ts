import { type Tuple, UNCHANGED } from '../../postgres/tuple.ts';
import type { Encode } from '../codec.ts';
import { flat, quote } from '../json.ts';
import type { Field } from '../layout.ts';
import { classicCodec } from './values.ts';

function fieldEncoder({ type, conceal }: Field): Encode {
  return conceal ? (text) => `"${conceal(text)}"` : classicCodec(type).encode;
}

/** A value that its field's type cannot hold is sent as its text. */
function encodeOrQuote(encode: Encode, text: string): string {
  try {
    return encode(text);
  } catch {
    return quote(text);
  }
}

/** Prepares the function that writes these fields of a tuple as an object. Unchanged TOAST values are left out. */
export function rowEncoder(fields: readonly Field[]): (tuple: Tuple) => string {
  const members = fields.map((field) => ({
    position: field.position,
    opening: flat('{', quote(field.name), ':'),
    following: flat(',', quote(field.name), ':'),
    encode: fieldEncoder(field),
  }));
  return (tuple) => {
    let json = '';
    for (const member of members) {
      const value = tuple[member.position] ?? null;
      if (value === UNCHANGED) continue;
      json += json === '' ? member.opening : member.following;
      json += value === null ? 'null' : encodeOrQuote(member.encode, value);
    }
    return json === '' ? '{}' : `${json}}`;
  };
}
