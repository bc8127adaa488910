/** The commonest values, turned from PostgreSQL's bytes into JSON's without becoming strings. */
import type { Page } from '../bytes/page.ts';
import { type ByteWriter, fragment } from '../bytes/writer.ts';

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

/** Takes ASCII that needs no escape. Any other text may not even be UTF-8. */
export const copyString: Shortcut = (out, page, start, end) => {
  const { bytes } = page;
  for (let at = start; at < end; at++) {
    const byte = bytes[at] as number;
    if (byte < SPACE || byte > LAST_ASCII || byte === QUOTE || byte === BACKSLASH) return false;
  }
  out.byte(QUOTE);
  out.range(page, start, end);
  out.byte(QUOTE);
  return true;
};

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
