import type { PgType, RecordLayout } from '../../change/table.ts';
import type { Encode } from '../codec.ts';
import { quote } from '../json.ts';
import { parseRecord } from '../text/containers.ts';

/** Gives null if the values cannot be of this layout, and throws if they can but have no object to show for it. */
type Read = (values: readonly (string | null)[]) => string | null;

function reader(layout: RecordLayout, encoderOf: (type: PgType) => Encode): Read {
  const members = layout.map((each) => each && { label: `${quote(each.name)}:`, encode: encoderOf(each.type) });
  const hasNames = new Set(layout.flatMap((each) => each?.name ?? [])).size === layout.length;
  return (values) => {
    const isEmpty = layout.length === 0 && values.length === 1 && values[0] === null;
    if (values.length !== layout.length && !isEmpty) return null;
    let printed: string[];
    try {
      printed = members.map((member, index) => {
        const value = values[index] ?? null;
        return member ? member.label + (value === null ? 'null' : member.encode(value)) : '';
      });
    } catch (error) {
      if (error instanceof SyntaxError) return null;
      throw error;
    }
    if (!hasNames) throw new RangeError('an attribute has lost its name');
    return `{${printed.join(',')}}`;
  };
}

/** A value is an object only if the layouts that it fits agree, so that it is never sent under a guessed name. */
export function recordEncoder(layouts: readonly RecordLayout[], encoderOf: (type: PgType) => Encode): Encode {
  const readers = layouts.map((layout) => reader(layout, encoderOf));
  return (text) => {
    const values = parseRecord(text);
    let found: string | null = null;
    for (const read of readers) {
      const json = read(values);
      if (found !== null && json !== null && json !== found) throw new RangeError('a record fits several layouts');
      found ??= json;
    }
    if (found === null) throw new SyntaxError('a record fits no layout');
    return found;
  };
}
