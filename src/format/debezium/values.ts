import { createHash } from 'node:crypto';
import type { PgType } from '../../change/table.ts';
import {
  type Encode,
  encodeBoolean,
  encodeHstore,
  encodeInteger,
  encodeString,
  lookupName,
  underlying,
} from '../codec.ts';
import { quote, quotePlain } from '../json.ts';
import { parseArray } from '../text/containers.ts';
import type { ConnectCodec, Modes } from './modes.ts';
import { bitsCodec, float, moneyCodec, numericCodec } from './numbers.ts';
import {
  array,
  BYTES,
  DOUBLE,
  enumOf,
  INT32,
  INT64,
  map,
  optional,
  primitive,
  type Schema,
  STRING,
  semantic,
} from './schema.ts';
import { SHAPES } from './shapes.ts';
import { timeCodec } from './times.ts';

const FIXED = new Map<string, ConnectCodec>(
  Object.entries({
    bool: { schema: primitive('boolean'), encode: encodeBoolean },
    int2: { schema: primitive('int16'), encode: encodeInteger },
    int4: { schema: INT32, encode: encodeInteger },
    int8: { schema: INT64, encode: encodeInteger },
    oid: { schema: INT64, encode: encodeInteger },
    float4: { schema: primitive('float'), encode: float },
    float8: { schema: DOUBLE, encode: float },
    uuid: { schema: semantic(STRING, 'data.Uuid'), encode: encodeString },
    ...SHAPES,
  }),
);

const JSON_TEXT = semantic(STRING, 'data.Json');

const TEXT_SCHEMAS = new Map<string, Schema>([
  ['json', JSON_TEXT],
  ['jsonb', JSON_TEXT],
  ['xml', semantic(STRING, 'data.Xml')],
  ['tsvector', semantic(STRING, 'data.Tsvector')],
  ['extension.ltree', semantic(STRING, 'data.Ltree')],
]);

const textCodec = (schema: Schema, { placeholder }: Modes): ConnectCodec => ({
  schema,
  encode: encodeString,
  unchanged: quote(placeholder),
});

/** For bytes in hex, without PostgreSQL's `\x`. */
export function binaryCodec({ binary, placeholder }: Modes): ConnectCodec {
  const base64 = (hex: string) => quotePlain(Buffer.from(hex, 'hex').toString('base64'));
  if (binary === 'bytes') {
    return { schema: BYTES, encode: base64, unchanged: quotePlain(Buffer.from(placeholder).toString('base64')) };
  }
  // Unlike Node's `base64url`, Java's keeps the padding.
  const urlSafe: Encode = (hex) => base64(hex).replaceAll('+', '-').replaceAll('/', '_');
  const encode = { base64, 'base64-url-safe': urlSafe, hex: quote }[binary];
  return { schema: STRING, encode, unchanged: quote(placeholder) };
}

function byteaCodec(modes: Modes): ConnectCodec {
  const codec = binaryCodec(modes);
  return { ...codec, encode: (text) => codec.encode(text.slice(2)) };
}

function hstoreCodec({ hstore, placeholder }: Modes): ConnectCodec {
  const unchanged = `{${quote(placeholder)}:${quote(placeholder)}}`;
  if (hstore === 'map') return { schema: map(STRING, optional(STRING)), encode: encodeHstore, unchanged };
  return { schema: JSON_TEXT, encode: (text) => quote(encodeHstore(text)), unchanged: quote(unchanged) };
}

/** A version 3 UUID without a namespace, as Java makes one. */
function nameUuid(name: string): string {
  const bytes = createHash('md5').update(name).digest();
  bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x30, 6);
  bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
  return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

function unchangedElements(type: PgType, { schema, unchanged }: ConnectCodec, { placeholder }: Modes) {
  const name = lookupName(type);
  if (name === 'uuid') return quotePlain(nameUuid(placeholder));
  const takesBytes = name === 'int4' || name === 'int8' || schema.name === 'io.debezium.time.Date';
  return takesBytes ? Int8Array.from(Buffer.from(placeholder)).join(',') : unchanged;
}

function arrayCodec(elementType: PgType, delimiter: string, typmod: number, modes: Modes): ConnectCodec {
  const element = connectCodec(elementType, typmod, modes);
  const unchanged = unchangedElements(underlying(elementType, typmod).type, element, modes);
  const encode: Encode = (text) => {
    let json = '';
    for (const item of parseArray(text, delimiter)) {
      if (Array.isArray(item)) throw new RangeError('the schema has one dimension');
      json += `${json && ','}${item === null ? 'null' : element.encode(item)}`;
    }
    return `[${json}]`;
  };
  return {
    schema: array(optional(element.schema)),
    encode,
    unchanged: unchanged === undefined ? undefined : `[${unchanged}]`,
  };
}

/** The schema and the encoder of a type. A type that Debezium has no mapping for is sent as its text. */
export function connectCodec(declared: PgType, declaredTypmod: number, modes: Modes): ConnectCodec {
  const { type, typmod } = underlying(declared, declaredTypmod);
  if (type.kind === 'array') return arrayCodec(type.element, type.delimiter, typmod, modes);
  if (type.kind === 'enum') return { schema: enumOf(type.labels), encode: encodeString };
  if (type.kind !== 'base') return textCodec(STRING, modes);
  const name = lookupName(type);
  switch (name) {
    case 'numeric':
      return numericCodec(typmod, modes);
    case 'money':
      return moneyCodec(modes);
    case 'bit':
    case 'varbit':
      return bitsCodec(typmod);
    case 'bytea':
      return byteaCodec(modes);
    case 'extension.hstore':
      return hstoreCodec(modes);
    default:
      return FIXED.get(name) ?? timeCodec(name, typmod, modes) ?? textCodec(TEXT_SCHEMAS.get(name) ?? STRING, modes);
  }
}
