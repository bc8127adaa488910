import type { FieldSchema, Schema } from '../debezium/schema.ts';
import { endOfString, quote } from '../json.ts';
import type { AvroBytes } from './bytes.ts';

/**
 * From a payload's JSON to Avro, so that both encodings come from one set of value encoders. An Avro library would
 * want the payload parsed first, which rounds 64-bit integers. The JSON is our own: compact, in the schema's order.
 */

export class Payload {
  readonly #json: string;
  #at = 0;

  constructor(json: string) {
    this.#json = json;
  }

  sees(char: string): boolean {
    return this.#json[this.#at] === char;
  }

  pass(length: number): void {
    this.#at += length;
  }

  /** Passes over what opens a list or follows an item, and says whether an item comes next. */
  hasItem(close: string): boolean {
    const isEnd = this.#json[this.#at++] === close;
    if (isEnd || !this.sees(close)) return !isEnd;
    this.#at++;
    return false;
  }

  string(): string {
    const from = this.#at;
    this.#at = endOfString(this.#json, from);
    const text = this.#json.slice(from + 1, this.#at - 1);
    return text.includes('\\') ? JSON.parse(`"${text}"`) : text;
  }

  /** A number or a boolean. NaN and the infinities are strings. */
  scalar(): string {
    if (this.sees('"')) return this.string();
    const json = this.#json;
    const from = this.#at;
    let at = from;
    while (at < json.length && json[at] !== ',' && json[at] !== '}' && json[at] !== ']') at++;
    this.#at = at;
    return json.slice(from, at);
  }
}

export type Transcode = (payload: Payload, out: AvroBytes) => void;

const integer: Transcode = (payload, out) => out.long(payload.scalar());

const PRIMITIVES = {
  int8: integer,
  int16: integer,
  int32: integer,
  int64: integer,
  float: (payload, out) => out.float(Number(payload.scalar())),
  double: (payload, out) => out.double(Number(payload.scalar())),
  boolean: (payload, out) => out.byte(payload.scalar() === 'true' ? 1 : 0),
  string: (payload, out) => out.sized(payload.string(), 'utf8'),
  bytes: (payload, out) => out.sized(payload.string(), 'base64'),
} satisfies Record<string, Transcode>;

/** Optional members at the end may be absent. */
function record(fields: readonly FieldSchema[]): Transcode {
  const members = fields.map((field) => ({ labelLength: quote(field.field).length + 2, transcode: transcoder(field) }));
  return (payload, out) => {
    if (members.length === 0) payload.pass(1);
    for (const { labelLength, transcode } of members) {
      if (payload.sees('}')) {
        out.count(0);
      } else {
        payload.pass(labelLength);
        transcode(payload, out);
      }
    }
    payload.pass(1);
  };
}

/** Each item is a block of its own, since their number is not known beforehand. */
const list =
  (close: string, item: Transcode): Transcode =>
  (payload, out) => {
    while (payload.hasItem(close)) {
      out.count(1);
      item(payload, out);
    }
    out.count(0);
  };

function entries(keys: Schema, values: Schema): Transcode {
  const [key, value] = [transcoder(keys), transcoder(values)];
  const brackets = keys.type === 'string' ? 0 : 1;
  return list(brackets ? ']' : '}', (payload, out) => {
    payload.pass(brackets);
    key(payload, out);
    payload.pass(1);
    value(payload, out);
    payload.pass(brackets);
  });
}

function required(schema: Schema): Transcode {
  switch (schema.type) {
    case 'struct':
      return record(schema.fields);
    case 'array':
      return list(']', transcoder(schema.items));
    case 'map':
      return entries(schema.keys, schema.values);
    default:
      return PRIMITIVES[schema.type];
  }
}

export function transcoder(schema: Schema): Transcode {
  const present = required(schema);
  if (!schema.optional) return present;
  return (payload, out) => {
    const isNull = payload.sees('n');
    out.count(isNull ? 0 : 1);
    if (isNull) payload.pass('null'.length);
    else present(payload, out);
  };
}
