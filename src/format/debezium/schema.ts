import type { RawJson } from '../json.ts';

export type Primitive = 'int16' | 'int32' | 'int64' | 'float' | 'double' | 'boolean' | 'string' | 'bytes';

interface Described {
  optional: boolean;
  name?: string;
  version?: number;
  doc?: string;
  parameters?: Record<string, string>;
  default?: RawJson;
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

export const array = (items: Schema): Schema => ({ type: 'array', items, optional: false });

export const map = (keys: Schema, values: Schema): Schema => ({ type: 'map', keys, values, optional: false });
