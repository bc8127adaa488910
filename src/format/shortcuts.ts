/** The commonest values, turned from PostgreSQL's bytes into JSON's without becoming strings. */
import type { Page } from '../bytes/page.ts';
import { type ByteWriter, type Convert, fragment } from '../bytes/writer.ts';

/** Writes what its encoder would give for the text in this range, or writes nothing and returns false. */
export type Shortcut = (out: ByteWriter, page: Page, start: number, end: number) => boolean;

const code = (character: string) => character.charCodeAt(0);
const QUOTE = code('"');
const BACKSLASH = code('\\');
const SPACE = code(' ');
const POINT = code('.');
const EXPONENT = code('e');
const NINE = code('9');
const LETTER_T = code('T');
const TRUE_INITIAL = code('t');
const LAST_ASCII = 0x7f;

export const copyVerbatim: Shortcut = (out, page, start, end) => {
  out.range(page, start, end);
  return true;
};

export const copyBoolean: Shortcut = (out, { bytes }, start) => {
  out.text(bytes[start] === TRUE_INITIAL ? 'true' : 'false');
  return true;
};

/** Leaves out `NaN` and the infinities, the only floats that do not end in a digit. */
export const copyFinite: Shortcut = (out, page, start, end) =>
  (page.bytes[end - 1] as number) <= NINE && copyVerbatim(out, page, start, end);

export const copyFiniteWithPoint: Shortcut = (out, page, start, end) => {
  if (!copyFinite(out, page, start, end)) return false;
  const { bytes } = page;
  for (let at = start; at < end; at++) if (bytes[at] === POINT || bytes[at] === EXPONENT) return true;
  out.text('.0');
  return true;
};

/**
 * How many of a little-endian word's four bytes come before the first that JSON cannot take as it is. Each term sets
 * a byte's top bit: beyond ASCII, below a space, a quote, a backslash. A borrow reaches only the bytes after that one.
 */
function plainBytes(word: number): number {
  const marks = word | (word - 0x20202020) | ((word ^ 0x22222222) - 0x01010101) | ((word ^ 0x5c5c5c5c) - 0x01010101);
  const tops = marks & 0x80808080;
  return tops === 0 ? 4 : (31 - Math.clz32(tops & -tops)) >> 3;
}

/** Gives up at a control character, and beyond ASCII, where the text may not even be UTF-8. */
const quoteAscii: Convert = (from, start, end, to, first) => {
  let at = first;
  to.setUint8(at++, QUOTE);
  for (let index = start; index < end; ) {
    if (index + 4 <= end) {
      const word = from.getInt32(index, true);
      const plain = plainBytes(word);
      to.setInt32(at, word, true);
      index += plain;
      at += plain;
      if (plain === 4) continue;
    }
    const byte = from.getUint8(index++);
    if (byte < SPACE || byte > LAST_ASCII) return -1;
    if (byte === QUOTE || byte === BACKSLASH) to.setUint8(at++, BACKSLASH);
    to.setUint8(at++, byte);
  }
  to.setUint8(at, QUOTE);
  return at + 1;
};

/** Room is made for an escape before every byte, which a longer text should not be charged for. */
const MAX_STRING_BYTES = 64 * 1024;

export const copyString: Shortcut = (out, page, start, end) =>
  end - start <= MAX_STRING_BYTES && out.converted(page, start, end, 2 * (end - start) + 2, quoteAscii);

const DATE_BYTES = '2024-01-15'.length;
const WHOLE_SECONDS_BYTES = '2024-01-15 10:30:00+00'.length;
const ZONE_BYTES = '+00'.length;
const PLUS = code('+');
const MAX_PLACES = 6;

/** For a `timestamptz` of the years 1 to 9999 in ISO 8601, with at least `places` digits after the point. */
export function copyInstant(places: number): Shortcut {
  const blank = places === 0 ? '' : `.${'0'.repeat(places)}`;
  const endings = Array.from({ length: MAX_PLACES + 2 }, (_, printed) => fragment(blank.slice(printed), 'Z"'));
  return (out, page, start, end) => {
    const { bytes } = page;
    const ending = endings[end - start - WHOLE_SECONDS_BYTES];
    if (!ending || bytes[start + DATE_BYTES] !== SPACE || bytes[end - ZONE_BYTES] !== PLUS) return false;
    out.byte(QUOTE);
    out.range(page, start, start + DATE_BYTES);
    out.byte(LETTER_T);
    out.range(page, start + DATE_BYTES + 1, end - ZONE_BYTES);
    out.bytes(ending);
    return true;
  };
}
