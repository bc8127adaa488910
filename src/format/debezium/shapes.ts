import type { Encode } from '../codec.ts';
import { ewkbBytes, sridOf } from '../text/ewkb.ts';
import { checkedInteger } from '../text/numbers.ts';
import type { ConnectCodec } from './modes.ts';
import { float } from './numbers.ts';
import { array, BYTES, DOUBLE, INT32, map, optional, primitive, STRING, semantic, struct } from './schema.ts';

/** Geometric types, PostGIS and pgvector. */

const SRID = optional(INT32);
const POINT = semantic(struct({ x: DOUBLE, y: DOUBLE, wkb: optional(BYTES), srid: SRID }), 'data.geometry.Point', {
  doc: 'Geometry (POINT)',
});
const GEOMETRY = semantic(
  struct({ wkb: BYTES, srid: SRID, extensions: optional(map(STRING, STRING)) }),
  'data.geometry.Geometry',
  { version: 2, doc: 'Geometry' },
);

const WKB_POINT = [1];
const wkbLine = (points: number) => [2, points];
const wkbRing = (points: number) => [3, 1, points];

const numbersIn = (text: string): string[] => text.match(/[^()[\]{}<>,:/]+/g) ?? [];

/** Little-endian WKB in base64: the type and its counts, then the coordinates. */
function wkb(words: readonly number[], coordinates: readonly string[]): string {
  const bytes = Buffer.allocUnsafe(1 + words.length * 4 + coordinates.length * 8);
  let at = bytes.writeUInt8(1);
  for (const word of words) at = bytes.writeUInt32LE(word, at);
  for (const coordinate of coordinates) at = bytes.writeDoubleLE(Number(coordinate), at);
  return bytes.toString('base64');
}

const point = ([x = '', y = '']: readonly string[]) =>
  `{"x":${float(x)},"y":${float(y)},"wkb":"${wkb(WKB_POINT, [x, y])}","srid":null}`;

function native(type: string, head: (points: number) => number[], coordinates: readonly string[], more = ''): string {
  const bytes = wkb(head(coordinates.length / 2), coordinates);
  return `{"wkb":"${bytes}","srid":null,"extensions":{"type":"${type}"${more}}}`;
}

const box: Encode = (text) => {
  const [x1 = '', y1 = '', x2 = '', y2 = ''] = numbersIn(text);
  return native('box', wkbRing, [x1, y1, x1, y2, x2, y2, x2, y1, x1, y1]);
};

const polygon: Encode = (text) => {
  const coordinates = numbersIn(text);
  const start = coordinates.slice(0, 2);
  const isClosed = coordinates.slice(-2).every((value, axis) => Number(value) === Number(start[axis]));
  return native('polygon', wkbRing, isClosed ? coordinates : coordinates.concat(start));
};

const line: Encode = (text) => {
  const [a = '', b = '', c = ''] = numbersIn(text);
  return `{"a":${float(a)},"b":${float(b)},"c":${float(c)}}`;
};

const circle: Encode = (text) => {
  const numbers = numbersIn(text);
  return `{"center":${point(numbers)},"radius":${float(numbers[2] ?? '')}}`;
};

const postgis =
  (more: string): Encode =>
  (text) => {
    const ewkb = ewkbBytes(text);
    return `{"wkb":"${ewkb.toString('base64')}","srid":${sridOf(ewkb)}${more}}`;
  };

const vector: Encode = (text) => `[${numbersIn(text).map(float).join(',')}]`;

const MAX_INT16 = 32_767;

/** `{1:0.5,3:2}/5`. Kafka Connect writes a map whose keys are not strings as a list of pairs. */
const sparseVector: Encode = (text) => {
  const numbers = numbersIn(text);
  const dimensions = checkedInteger(numbers.pop() ?? '');
  if (Number(dimensions) > MAX_INT16) throw new RangeError('the dimensions are beyond 16 bits');
  const pairs = numbers.flatMap((value, at) =>
    at % 2 === 0 ? [] : `[${checkedInteger(numbers[at - 1] ?? '')},${float(value)}]`,
  );
  return `{"dimensions":${dimensions},"vector":[${pairs.join(',')}]}`;
};

const INT16 = primitive('int16');

export const SHAPES: Record<string, ConnectCodec> = {
  point: { schema: POINT, encode: (text) => point(numbersIn(text)) },
  box: { schema: GEOMETRY, encode: box },
  lseg: { schema: GEOMETRY, encode: (text) => native('lseg', wkbLine, numbersIn(text)) },
  path: {
    schema: GEOMETRY,
    encode: (text) => native('path', wkbLine, numbersIn(text), `,"closed":"${text[0] === '('}"`),
  },
  polygon: { schema: GEOMETRY, encode: polygon },
  line: {
    schema: semantic(struct({ a: DOUBLE, b: DOUBLE, c: DOUBLE }), 'data.geometry.Line', { doc: 'Geometry (LINE)' }),
    encode: line,
  },
  circle: {
    schema: semantic(struct({ center: POINT, radius: DOUBLE }), 'data.geometry.Circle', { doc: 'Geometry (CIRCLE)' }),
    encode: circle,
  },
  'extension.geometry': { schema: GEOMETRY, encode: postgis(',"extensions":null') },
  'extension.geography': {
    schema: semantic(struct({ wkb: BYTES, srid: SRID }), 'data.geometry.Geography', { doc: 'Geography' }),
    encode: postgis(''),
  },
  'extension.vector': { schema: semantic(array(DOUBLE), 'data.DoubleVector'), encode: vector },
  'extension.halfvec': { schema: semantic(array(primitive('float')), 'data.FloatVector'), encode: vector },
  'extension.sparsevec': {
    schema: semantic(struct({ dimensions: INT16, vector: map(INT16, DOUBLE) }), 'data.SparseDoubleVector', {
      doc: 'Sparse double vector',
    }),
    encode: sparseVector,
  },
};
