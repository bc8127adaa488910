import { HypertailError } from '../../errors.ts';
import type { FieldSchema, Schema } from '../debezium/schema.ts';

/** Kafka Connect schemas as Avro schemas, with the `connect.*` properties from which its converter restores them. */

const PRIMITIVES = {
  int8: 'int',
  int16: 'int',
  int32: 'int',
  int64: 'long',
  float: 'float',
  double: 'double',
  boolean: 'boolean',
  string: 'string',
  bytes: 'bytes',
};

const LOGICAL_TYPES = new Map([
  ['org.apache.kafka.connect.data.Date', 'date'],
  ['org.apache.kafka.connect.data.Time', 'time-millis'],
  ['org.apache.kafka.connect.data.Timestamp', 'timestamp-millis'],
]);

/** What Confluent's converter assumes of a decimal that states none. */
const DEFAULT_PRECISION = 64;

/** Debezium's `avro` adjustment. */
const avroName = (name: string) => name.replace(/[^A-Za-z0-9_]/g, '_').replace(/^(?=\d|$)/, '_');

export const fullName = (schema: Schema): string => (schema.name ?? '').split('.').map(avroName).join('.');

function logicalType({ name = '', parameters }: Schema): object {
  if (name !== 'org.apache.kafka.connect.data.Decimal') return { logicalType: LOGICAL_TYPES.get(name) };
  const scale = Number(parameters?.scale);
  const precision = Number(parameters?.['connect.decimal.precision'] ?? DEFAULT_PRECISION);
  // Avro's decimal has no negative scale, and none above the precision.
  return scale < 0 ? {} : { logicalType: 'decimal', scale, precision: Math.max(precision, scale) };
}

function checkFieldNames(schema: Schema, fields: readonly FieldSchema[]): void {
  const seen = new Map<string, string>();
  for (const { field } of fields) {
    const other = seen.get(avroName(field));
    if (other !== undefined) {
      throw new HypertailError(
        `The columns "${other}" and "${field}" of ${schema.name} would both be ${avroName(field)} in Avro`,
        { remedy: 'Rename one, or leave one out with sink.rules.NAME.exclude.' },
      );
    }
    seen.set(avroName(field), field);
  }
}

/** `defined` holds the records so far: Avro defines each once, and refers to it by name after that. */
function convert(schema: Schema, defined: Set<string>): unknown {
  const type = convertRequired(schema, defined);
  return schema.optional ? ['null', type] : type;
}

function convertRequired(schema: Schema, defined: Set<string>): unknown {
  const properties = {
    'connect.doc': schema.doc,
    'connect.version': schema.version,
    'connect.parameters': schema.parameters,
    'connect.name': schema.name,
  };
  switch (schema.type) {
    case 'struct': {
      const name = fullName(schema);
      if (defined.has(name)) return name;
      defined.add(name);
      checkFieldNames(schema, schema.fields);
      // The default is what lets a reader with a new nullable column read the events from before it.
      const fields = schema.fields.map((field) => ({
        name: avroName(field.field),
        type: convert(field, defined),
        default: field.optional ? null : undefined,
      }));
      const dot = name.lastIndexOf('.');
      const names = { name: name.slice(dot + 1), namespace: name.slice(0, dot) };
      return { type: 'record', ...names, fields, ...properties, 'connect.name': name };
    }
    case 'array':
      return { type: 'array', items: convert(schema.items, defined), ...properties };
    case 'map': {
      if (schema.keys.type === 'string') return { type: 'map', values: convert(schema.values, defined), ...properties };
      const fields = [
        { ...schema.keys, field: 'key' },
        { ...schema.values, field: 'value' },
      ];
      const entry: Schema = { type: 'struct', fields, optional: false, name: 'io.confluent.connect.avro.MapEntry' };
      return { type: 'array', items: convert(entry, defined), ...properties };
    }
    default: {
      const type = PRIMITIVES[schema.type];
      const narrow = schema.type === 'int8' || schema.type === 'int16' ? schema.type : undefined;
      return schema.name || narrow ? { type, ...logicalType(schema), ...properties, 'connect.type': narrow } : type;
    }
  }
}

export const avroSchema = (schema: Schema): string => JSON.stringify(convert(schema, new Set()));
