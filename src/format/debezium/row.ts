import { type ByteWriter, fragment } from '../../bytes/writer.ts';
import { type Tuple, UNCHANGED, type Value } from '../../change/tuple.ts';
import { tookShortcut } from '../codec.ts';
import { quote } from '../json.ts';
import type { Field } from '../layout.ts';
import type { Shortcut } from '../shortcuts.ts';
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

interface Member {
  name: string;
  /** What precedes its value. */
  label: Uint8Array;
  position: number;
  required: boolean;
  encode: ConnectCodec['encode'];
  shortcut: Shortcut | undefined;
  unchanged: string | undefined;
}

/** Writes some fields of a tuple as a struct. */
export class RowEncoder {
  readonly fields: readonly FieldSchema[];
  readonly #members: readonly Member[];
  readonly #placeholder: string;

  constructor(fields: readonly Field[], modes: Modes) {
    const prepared = fields.map((field) => ({ field, codec: connectCodec(field.type, field.typmod, modes) }));
    this.fields = prepared.map(({ field, codec }) => ({
      ...codec.schema,
      optional: field.nullable,
      default: schemaDefault(field, codec),
      field: field.name,
    }));
    this.#members = prepared.map(({ field: { name, position, nullable }, codec: { encode, unchanged } }, index) => ({
      name,
      label: fragment(index === 0 ? '{' : ',', quote(name), ':'),
      position,
      required: !nullable,
      encode,
      shortcut: encode.shortcut,
      unchanged,
    }));
    this.#placeholder = modes.placeholder;
  }

  /** `side` goes before the name of a field in `misfits`. */
  write(out: ByteWriter, tuple: Tuple, side: string, misfits: Misfits): void {
    this.writeMembers(out, tuple, side, misfits);
    out.text(this.#members.length > 0 ? '}' : '{}');
  }

  /** Leaves the struct open, and writes nothing if it has no fields. */
  writeMembers(out: ByteWriter, tuple: Tuple, side: string, misfits: Misfits): void {
    for (const member of this.#members) {
      out.bytes(member.label);
      if (tookShortcut(out, member.shortcut, tuple, member.position)) continue;
      out.text(this.#value(member, tuple.at(member.position), side, misfits));
    }
  }

  #value(member: Member, value: Value, side: string, misfits: Misfits): string {
    if (typeof value === 'string') {
      try {
        return member.encode(value);
      } catch {
        return setAside(side + member.name, value, misfits);
      }
    }
    if (value === UNCHANGED) return member.unchanged ?? setAside(side + member.name, this.#placeholder, misfits);
    if (member.required) misfits.lacksValue = true;
    return 'null';
  }
}

function setAside(path: string, text: string, misfits: Misfits): string {
  misfits.unconverted ??= [];
  misfits.unconverted.push([path, text]);
  return 'null';
}
