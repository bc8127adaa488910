import type { Column } from '../../change/table.ts';
import { lookupName } from '../codec.ts';
import { RawJson } from '../json.ts';
import { type Field, type Layout, naturalKey } from '../layout.ts';
import { type ClassicSchema, classicCodec } from './values.ts';

/** These repeat the classic tool's schemas, also where they disagree with the payload. */

const field = (name: string, type: string, optional?: boolean) => ({ type, optional, field: name });

const SOURCE = {
  type: 'struct',
  field: 'source',
  name: 'io.debezium.connector.postgresql.Source',
  fields: [
    ...['version', 'connector', 'name', 'ts_ms'].map((name) => field(name, 'string')),
    { ...field('snapshot', 'boolean'), default: false },
    ...['schema', 'table'].map((name) => field(name, 'string')),
    ...['txId', 'lsn', 'xmin'].map((name) => field(name, 'int64')),
  ],
};

const RANGE = {
  ...field('range', 'struct', true),
  fields: [field('column', 'string'), field('start', 'string', true), field('end', 'string', true)],
};

export const CHUNK_FIELD = {
  ...field('chunk', 'struct'),
  fields: [field('schema', 'string'), field('table', 'string'), RANGE],
};

export const RESYNC_KEY = { type: 'struct', name: 'hypertail.ResyncKey', fields: CHUNK_FIELD.fields };

export const RESYNC_VALUE = {
  type: 'struct',
  name: 'hypertail.ResyncValue',
  fields: [
    field('op', 'string'),
    { ...field('resync', 'struct'), fields: [RANGE, field('before', 'string')] },
    SOURCE,
    field('ts_ms', 'int64'),
  ],
};

const QUOTED_OR_PUBLIC = /'[^']*'(?:::regclass)?|"[^"]*"|(?<![\w.])public\./g;

/** As PostgreSQL prints an expression under its usual search path, where ours names every schema. */
const withoutPublic = (sql: string) =>
  sql.replace(QUOTED_OR_PUBLIC, (part) => (part === 'public.' ? '' : part.replace(/^'public\.(?=.*regclass$)/, "'")));

/** The default's SQL text, read as a boolean or a number if it can be: `DEFAULT 1` is `true`. */
function defaultOf(sql: string | null): unknown {
  if (sql === null) return undefined;
  if (sql === '1' || sql === 'true') return true;
  if (sql === '0' || sql === 'false') return false;
  return /^(?:0|[1-9]\d*)(?:\.\d+)?$/.test(sql) ? new RawJson(sql) : withoutPublic(sql);
}

/** What the type modifier holds beyond the length. */
const MODIFIER_OFFSETS = new Map(Object.entries({ bit: 0, varbit: 0, bpchar: 4, varchar: 4 }));

function lengthOf({ type, typmod }: Column): number | undefined {
  const offset = MODIFIER_OFFSETS.get(lookupName(type.kind === 'array' ? type.element : type));
  return offset !== undefined && typmod - offset > 1 ? typmod - offset : undefined;
}

const columnSchema = (column: Field, index: number): ClassicSchema => ({
  ...classicCodec(column.type).schema,
  field: column.name,
  index,
  optional: column.nullable || undefined,
  default: defaultOf(column.defaultExpression),
  length: lengthOf(column),
});

export function keySchema({ table, key }: Layout, name: string): object {
  // The classic tool does not declare a key that is made of dimensions.
  const isDeclared = naturalKey(table).length > 0 || key.some((column) => !table.dimensions.includes(column.name));
  const fields = (isDeclared ? key : []).map((column, index) => ({
    name: column.name,
    index,
    schema: { type: classicCodec(column.type).schema.type, optional: column.nullable },
  }));
  return { type: 'struct', name: `${name}.Key`, optional: false, fields };
}

export function envelopeSchema({ fields }: Layout, name: string, ...more: object[]): object {
  const row = { name: `${name}.Value`, fields: fields.map(columnSchema) };
  return {
    type: 'struct',
    name: `${name}.Envelope`,
    fields: [
      { ...field('before', 'struct'), ...row },
      { ...field('after', 'struct'), ...row },
      SOURCE,
      field('op', 'string'),
      field('tsdb_op', 'string'),
      field('ts_ms', 'int64'),
      ...more,
    ],
  };
}

const versioned = (name: string, fields: object[]) => ({
  version: 1,
  name: `io.debezium.connector.postgresql.${name}`,
  fields,
});

export const MESSAGE_KEY = versioned('MessageKey', [field('prefix', 'string', true)]);

export function messageSchema(prefix: string): object {
  const op = field('op', 'string', false);
  const time = field('ts_ms', 'int64', true);
  const message = versioned('Message', [field('prefix', 'string', false), field('content', 'string', true)]);
  const value = versioned('MessageValue', [op, time, SOURCE, { field: 'message', optional: false, message }]);
  return {
    type: 'struct',
    optional: false,
    name: `${prefix}.message.Envelope`,
    fields: [value, SOURCE, op, field('tsdb_op', 'string', true), time],
  };
}
