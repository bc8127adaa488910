import { type Encode, withShortcut } from '../codec.ts';
import { quote, quotePlain } from '../json.ts';
import { copyFiniteWithPoint } from '../shortcuts.ts';
import { checkedDecimal, checkedFloat, isSpecial, trimFraction } from '../text/numbers.ts';
import type { ConnectCodec, Modes } from './modes.ts';
import { BYTES, DOUBLE, INT32, named, STRING, semantic, struct } from './schema.ts';

/** A whole number gets a point, as in Java, so that a reader without a schema sees one type in a column. */
export const float = withShortcut(copyFiniteWithPoint, (text) => {
  if (isSpecial(text)) return quotePlain(text);
  return /[.e]/.test(checkedFloat(text)) ? text : `${text}.0`;
});

/** Up to here a decimal's own text is as short as its double's. */
const MAX_DOUBLE_LENGTH = 17;

const rounded: Encode = (text) => {
  if (text.length <= MAX_DOUBLE_LENGTH) return float(text);
  const value = Number(text);
  if (!Number.isFinite(value)) throw new RangeError('beyond a double');
  return float(String(value));
};

const SPECIAL_WORDS: Record<string, string> = {
  NaN: '"NAN"',
  Infinity: '"POSITIVE_INFINITY"',
  '-Infinity': '"NEGATIVE_INFINITY"',
};

/** The base64 of an integer's shortest big-endian two's complement. */
function twosComplement(digits: string): string {
  const value = BigInt(digits);
  const magnitude = (value < 0n ? ~value : value).toString(16);
  const signDigits = magnitude.length % 2 === 1 ? 1 : magnitude.charCodeAt(0) >= 56 ? 2 : 0;
  const width = magnitude.length + signDigits;
  const hex = value < 0n ? BigInt.asUintN(width * 4, value).toString(16) : magnitude.padStart(width, '0');
  return Buffer.from(hex, 'hex').toString('base64');
}

/** A decimal times 10^scale, which has to be whole. */
function unscaled(text: string, scale: number): string {
  if (scale < 0) return text === '0' ? text : text.slice(0, scale);
  const point = text.indexOf('.');
  if (point < 0) return text + '0'.repeat(scale);
  return text.slice(0, point) + text.slice(point + 1) + '0'.repeat(scale - (text.length - point - 1));
}

const VARIABLE_SCALE: ConnectCodec = {
  schema: semantic(struct({ scale: INT32, value: BYTES }), 'data.VariableScaleDecimal', {
    doc: 'Variable scaled decimal',
  }),
  encode(text) {
    const trimmed = trimFraction(text);
    const point = trimmed.indexOf('.');
    const scale = point < 0 ? 0 : trimmed.length - point - 1;
    return `{"scale":${scale},"value":"${twosComplement(unscaled(trimmed, scale))}"}`;
  },
};

function fixedScale(scale: number, precision?: number): ConnectCodec {
  const parameters = { scale: String(scale), ...(precision && { 'connect.decimal.precision': String(precision) }) };
  return {
    schema: named(BYTES, 'org.apache.kafka.connect.data.Decimal', { parameters }),
    encode: (text) => quotePlain(twosComplement(unscaled(checkedDecimal(text), scale))),
  };
}

function decimalCodec({ decimal, placeholder }: Modes, precise: ConnectCodec): ConnectCodec {
  if (decimal === 'precise') return precise;
  if (decimal === 'double') return { schema: DOUBLE, encode: rounded };
  const encode: Encode = (text) => (isSpecial(text) && SPECIAL_WORDS[text]) || quote(text);
  return { schema: STRING, encode, unchanged: quote(placeholder) };
}

/** The scale is an eleven-bit signed number. */
export const numericScale = (typmod: number): number => (((typmod - 4) & 0x7ff) ^ 0x400) - 0x400;

export function numericCodec(typmod: number, modes: Modes): ConnectCodec {
  return decimalCodec(modes, typmod < 0 ? VARIABLE_SCALE : fixedScale(numericScale(typmod), (typmod - 4) >> 16));
}

/** In the C locale money is printed as `-$1,234.50`. */
export function moneyCodec(modes: Modes): ConnectCodec {
  const { schema, encode } = decimalCodec(modes, fixedScale(2));
  return { schema, encode: (text) => encode(text.replace(/[$,]/g, '')) };
}

const UNBOUNDED_BITS = 2 ** 31 - 1;

/** Little-endian, without the zero bytes at the top. */
function littleEndianBits(text: string): string {
  const top = text.indexOf('1');
  const bytes = Buffer.alloc(top < 0 ? 0 : Math.ceil((text.length - top) / 8));
  for (let index = 0, end = text.length; index < bytes.length; index++, end -= 8) {
    bytes[index] = Number.parseInt(text.slice(Math.max(end - 8, 0), end), 2);
  }
  return quotePlain(bytes.toString('base64'));
}

export function bitsCodec(typmod: number): ConnectCodec {
  if (typmod === 1) {
    const encode: Encode = (text) => {
      if (text === '') throw new RangeError('an empty bit string is no boolean');
      return String(text === '1');
    };
    return { schema: { type: 'boolean', optional: false }, encode };
  }
  const parameters = { length: String(typmod < 0 ? UNBOUNDED_BITS : typmod) };
  return { schema: semantic(BYTES, 'data.Bits', { parameters }), encode: littleEndianBits };
}
