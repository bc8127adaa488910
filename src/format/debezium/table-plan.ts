import type { Utf8 } from '../../bytes/page.ts';
import type { ByteWriter } from '../../bytes/writer.ts';
import type { RowChange } from '../../change/change.ts';
import { portableName } from '../../change/message.ts';
import { displayName, type QualifiedName } from '../../change/table.ts';
import type { Tuple } from '../../change/tuple.ts';
import { UnencodableError } from '../format.ts';
import { type Layout, salvage } from '../layout.ts';
import { once } from '../memo.ts';
import type { Serializer, Subject, Write } from '../serializer.ts';
import type { Setup } from '../setup.ts';
import type { Headers } from './headers.ts';
import { type Misfits, noMisfits, RowEncoder } from './row.ts';
import { type FieldSchema, INT64, named, optional, type Schema, STRING, struct, structOf } from './schema.ts';
import { SOURCE, sourceNames } from './source.ts';
import { BLOCK } from './transactions.ts';
import { UNCONVERTED } from './unconverted.ts';

/** A schema, and the writer that is made for it when it is first needed. */
export interface Shape {
  schema: Schema;
  writer: () => Write;
}

/** Gives the shape that has room for an event's misfits. */
export type ShapeOf = (misfits: Misfits) => Shape;

export interface Key {
  json: Utf8;
  shape: Shape;
}

const loosened = (fields: readonly FieldSchema[]) =>
  fields.map((field) => ({ ...field, optional: true, default: undefined }));

function envelope(name: string, fields: readonly FieldSchema[], isWidest: boolean): Schema {
  const more = isWidest && { unconverted: UNCONVERTED };
  const row = { ...optional(structOf(fields)), name: `${name}.Value` };
  const time = optional(INT64);
  const members = { before: row, after: row, source: SOURCE, transaction: BLOCK, op: STRING };
  return named(struct({ ...members, ts_ms: time, ts_us: time, ts_ns: time, ...more }), `${name}.Envelope`, {
    version: 2,
  });
}

/**
 * All that is prepared for one table. An event has the table's exact schema, which is Debezium's, unless it has
 * misfits: then every column is optional. Where schemas are registered, the widest one serves all events.
 */
export class TablePlan {
  readonly layout: Layout;
  readonly collection: string;
  /** What the names of its schemas start with. */
  readonly name: string;
  readonly sourceNames: string;
  readonly headers: (chunk: QualifiedName | null) => Headers;
  readonly row: RowEncoder;
  readonly envelopeShape: ShapeOf;
  readonly #serializer: Serializer<Schema>;
  readonly #key: RowEncoder;
  readonly #keyShapes: { exact: Shape; loose: Shape | null };

  constructor(layout: Layout, headers: TablePlan['headers'], { config, serializer }: Setup<Schema>) {
    this.layout = layout;
    this.collection = displayName(layout.name);
    this.sourceNames = sourceNames(layout.name);
    this.headers = headers;
    this.row = new RowEncoder(layout.fields, config.sink.debezium);
    this.#key = new RowEncoder(layout.key, config.sink.debezium);

    this.name = portableName(`${config.topic.prefix}.${this.collection}`);
    this.#serializer = serializer;
    const key = (fields: readonly FieldSchema[]) =>
      this.#shape({ ...structOf(fields), name: `${this.name}.Key` }, 'key');
    const loose = serializer.needsStableSchemas ? null : key(loosened(this.#key.fields));
    this.#keyShapes = { exact: key(this.#key.fields), loose };
    this.envelopeShape = this.valueShapes((columns, isWidest) => envelope(this.name, columns, isWidest));
  }

  /** `schemaOf` makes a value's schema of the columns' own. The widest one also holds what was not converted. */
  valueShapes(schemaOf: (columns: readonly FieldSchema[], isWidest: boolean) => Schema): ShapeOf {
    const optionalColumns = loosened(this.row.fields);
    const widest = this.#shape(schemaOf(optionalColumns, true), 'value');
    if (this.#serializer.needsStableSchemas) return () => widest;
    const loose = this.#shape(schemaOf(optionalColumns, false), 'value');
    const exact = this.#shape(schemaOf(this.row.fields, false), 'value');
    return ({ lacksValue, unconverted }) => (unconverted ? widest : lacksValue ? loose : exact);
  }

  makeKeyWriter(): void {
    if (this.layout.key.length > 0) this.#keyShapes.exact.writer();
  }

  /** Null when the table has no key. */
  key(out: ByteWriter, tuple: Tuple, change: RowChange): Key | null {
    if (this.layout.key.length === 0) return null;
    const misfits = noMisfits();
    this.#key.write(out, tuple, 'key.', misfits);
    const shape = misfits.lacksValue ? this.#keyShapes.loose : this.#keyShapes.exact;
    if (shape && !misfits.unconverted) return { json: out.take(), shape };
    const column = misfits.unconverted?.[0]?.[0] ?? 'a key column';
    throw new UnencodableError(`A change to ${this.layout.label} has a value that the type of ${column} cannot hold`, {
      remedy:
        'Choose a mode in sink.debezium that can, such as decimal = "string", or other columns with sink.rules.NAME.key, or set sink.deadletter.topic.',
      salvage: salvage(this.layout, change),
    });
  }

  #shape(schema: Schema, role: Subject['role']): Shape {
    const { topic, sharesTopic } = this.layout;
    this.#serializer.check(schema);
    return { schema, writer: once(() => this.#serializer.writer(schema, { topic, sharesTopic, role })) };
  }
}
