import { type RawJson, stringify } from '../json.ts';
import { memoWeak } from '../memo.ts';

export type Primitive = 'int8' | 'int16' | 'int32' | 'int64' | 'float' | 'double' | 'boolean' | 'string' | 'bytes';

interface Described {
  optional: boolean;
  name?: string;
  version?: number;
  doc?: string;
  parameters?: Record<string, string>;
  default?: RawJson | undefined;
}

/** A Kafka Connect schema, in the shape in which its JsonConverter writes one. */
export type Schema = Described &
  (
    | { type: Primitive }
    | { type: 'struct'; fields: readonly FieldSchema[] }
    | { type: 'array'; items: Schema }
    | { type: 'map'; keys: Schema; values: Schema }
  );

export type FieldSchema = Schema & { field: string };

export const primitive = (type: Primitive): Schema => ({ type, optional: false });

export const STRING = primitive('string');
export const INT32 = primitive('int32');
export const INT64 = primitive('int64');
export const DOUBLE = primitive('double');
export const BYTES = primitive('bytes');

export const optional = (schema: Schema): Schema => ({ ...schema, optional: true });

export const named = (schema: Schema, name: string, more?: Partial<Described>): Schema => ({
  ...schema,
  name,
  version: 1,
  ...more,
});

export const structOf = (fields: readonly FieldSchema[]): Schema => ({ type: 'struct', fields, optional: false });

/** For field names of our own. A user's could be numbers, which an object would reorder. */
export const struct = (fields: Record<string, Schema>): Schema =>
  structOf(Object.entries(fields).map(([field, schema]) => ({ ...schema, field })));

/** One of Debezium's semantic types, such as `time.Date`. */
export const semantic = (schema: Schema, name: string, more?: Partial<Described>): Schema =>
  named(schema, `io.debezium.${name}`, more);

export const enumOf = (labels: readonly string[]): Schema =>
  semantic(STRING, 'data.Enum', { parameters: { allowed: labels.join(',') } });

export const array = (items: Schema): Schema => ({ type: 'array', items, optional: false });

export const map = (keys: Schema, values: Schema): Schema => ({ type: 'map', keys, values, optional: false });

/** JsonConverter's order of members. With it a key has Debezium's bytes, and so lands in the same partition. */
const MEMBERS = 'type fields items keys values optional name version doc parameters default field'.split(' ');

function ordered(schema: Schema): object {
  const members: Record<string, unknown> = { ...schema };
  if (schema.type === 'struct') members.fields = schema.fields.map(ordered);
  if (schema.type === 'array') members.items = ordered(schema.items);
  if (schema.type === 'map') Object.assign(members, { keys: ordered(schema.keys), values: ordered(schema.values) });
  return Object.fromEntries(MEMBERS.map((name) => [name, members[name]]));
}

export const connectJson = (schema: Schema): string => stringify(ordered(schema));

export const schemaText = memoWeak(connectJson);
