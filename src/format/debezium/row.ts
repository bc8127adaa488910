import type { Tuple } from '../../postgres/tuple.ts';
import { flat, quote } from '../json.ts';
import type { Field } from '../layout.ts';
import { schemaDefault } from './defaults.ts';
import type { ConnectCodec, Modes } from './modes.ts';
import type { FieldSchema } from './schema.ts';
import { connectCodec } from './values.ts';

/** What the rows of one event hold that their table's schema does not allow for. */
export interface Misfits {
  /** A required field is null, as in an old row of which PostgreSQL sent only the key. */
  lacksValue: boolean;
  /** The values that their field's type cannot hold, which leave it null: `after.price` and the text, say. */
  unconverted: [path: string, text: string][] | null;
}

export const noMisfits = (): Misfits => ({ lacksValue: false, unconverted: null });

function fieldCodec({ type, typmod, conceal }: Field, modes: Modes): ConnectCodec {
  const codec = connectCodec(type, typmod, modes);
  return conceal ? { ...codec, encode: (text) => `"${conceal(text)}"` } : codec;
}

interface Member {
  name: string;
  position: number;
  required: boolean;
  encode: ConnectCodec['encode'];
  unchanged: string | undefined;
}

/** Writes some fields of a tuple as a struct. */
export class RowEncoder {
  readonly fields: readonly FieldSchema[];
  readonly #members: readonly Member[];
  /** The struct's JSON, with a gap after each name. Joining it leaves one string, where `+` would leave a tree. */
  readonly #template: readonly string[];
  readonly #placeholder: string;

  constructor(fields: readonly Field[], modes: Modes) {
    const prepared = fields.map((field) => ({ field, codec: fieldCodec(field, modes) }));
    this.fields = prepared.map(({ field, codec }) => ({
      ...codec.schema,
      optional: field.nullable,
      default: schemaDefault(field, codec),
      field: field.name,
    }));
    this.#members = prepared.map(({ field: { name, position, nullable }, codec: { encode, unchanged } }) => ({
      name,
      position,
      required: !nullable,
      encode,
      unchanged,
    }));
    const labels = fields.flatMap(({ name }, index) => [flat(index === 0 ? '{' : ',', quote(name), ':'), 'null']);
    this.#template = [...labels, labels.length > 0 ? '}' : '{}'];
    this.#placeholder = modes.placeholder;
  }

  encode(tuple: Tuple, side: string, misfits: Misfits): string {
    const parts = this.#template.slice();
    let gap = -1;
    for (const member of this.#members) {
      const value = tuple[member.position] ?? null;
      gap += 2;
      if (value === null) {
        if (member.required) misfits.lacksValue = true;
      } else if (typeof value !== 'string') {
        parts[gap] = member.unchanged ?? setAside(`${side}.${member.name}`, this.#placeholder, misfits);
      } else {
        try {
          parts[gap] = member.encode(value);
        } catch {
          setAside(`${side}.${member.name}`, value, misfits);
        }
      }
    }
    return parts.join('');
  }
}

function setAside(path: string, text: string, misfits: Misfits): string {
  misfits.unconverted ??= [];
  misfits.unconverted.push([path, text]);
  return 'null';
}
