import type { Change, ChunkChange, MessageChange, RowChange, TruncateChange } from '../../capture/change.ts';
import type { Table } from '../../catalog/table.ts';
import type { Tuple } from '../../postgres/tuple.ts';
import type { Message } from '../../sinks/sink.ts';
import type { Encode } from '../codec.ts';
import type { Format } from '../format.ts';
import { flat, quote } from '../json.ts';
import { chunkJson, missingKey, requireKey } from '../layout.ts';
import { memoLast, memoWeak } from '../memo.ts';
import { nextId } from '../serializer.ts';
import type { Setup } from '../setup.ts';
import { type Headers, tableHeaders, withOtherKey } from './headers.ts';
import { heartbeats } from './heartbeat.ts';
import { type Misfits, noMisfits } from './row.ts';
import { connectJson, type Schema } from './schema.ts';
import { type SideTopic, sideTopics } from './side-topics.ts';
import { SourceBlock, sourceNames } from './source.ts';
import { type Key, TablePlan } from './table-plan.ts';
import { NO_BLOCK, TransactionCounter } from './transactions.ts';
import { binaryCodec } from './values.ts';

/** One event of a table. A change that moves a row to another key is two. */
interface TableEvent {
  op: keyof typeof OPS;
  id: string;
  key: Key | null;
  before: Tuple | null;
  after: Tuple | null;
  headers: Headers;
}

const OPS = { read: 'r', insert: 'c', update: 'u', delete: 'd', truncate: 't' };
const NO_TABLE = sourceNames({ schema: '', name: '' });
const MESSAGE_COLLECTION = 'message';

const schemaText = memoWeak(connectJson);

function sideMessage({ topic, writeKey, writeValue }: SideTopic, id: string, key: string, value: string): Message {
  return { id, topic, key: writeKey(key), value: writeValue(value), headers: null, table: '' };
}

/** The events of Debezium's PostgreSQL connector. */
export class DebeziumFormat implements Format {
  readonly #setup: Setup<Schema>;
  readonly #planOf: (table: Table) => TablePlan;
  readonly #source: SourceBlock;
  readonly #sides: ReturnType<typeof sideTopics>;
  readonly #heartbeat: ReturnType<typeof heartbeats>;
  readonly #counter: TransactionCounter | undefined;
  readonly #encodeContent: Encode;
  readonly #sendsTombstones: boolean;
  readonly #warned = new Set<string>();
  readonly #closings = memoLast((ms: number) => {
    const closing = (op: string) => flat(',"op":"', op, `","ts_ms":${ms},"ts_us":${ms}000,"ts_ns":${ms}000000`);
    return Object.fromEntries(Object.entries(OPS).map(([name, op]) => [name, closing(op)])) as typeof OPS;
  });

  constructor(setup: Setup<Schema>) {
    const { config, database, layouts } = setup;
    const headersOf = tableHeaders(config);
    this.#setup = setup;
    this.#planOf = memoWeak((table) => new TablePlan(layouts.build(table), headersOf(table), setup));
    this.#source = new SourceBlock(config.topic.prefix, database);
    this.#sides = sideTopics(setup);
    this.#heartbeat = heartbeats(setup);
    this.#counter = config.sink.debezium.transactions ? new TransactionCounter() : undefined;
    this.#encodeContent = binaryCodec(config.sink.debezium).encode;
    this.#sendsTombstones = config.sink.tombstone ?? true;
  }

  validate(tables: readonly Table[]): void {
    this.#setup.layouts.validate(tables);
    if (this.#setup.serializer.needsStableSchemas) tables.forEach(this.#planOf);
  }

  prepare(change: Change, signal: AbortSignal): Promise<void> | undefined {
    const { serializer } = this.#setup;
    if (!serializer.needsStableSchemas) return undefined;
    if (change.op === 'heartbeat') this.#heartbeat();
    else if (change.op === 'message') this.#sides.messages();
    else if ('range' in change) this.#sides.chunks();
    else if ('table' in change) this.#planOf(change.table).makeWriters();
    else if (this.#counter) this.#sides.transactions();
    return serializer.ready(signal);
  }

  encode(change: Change, out: Message[]): void {
    switch (change.op) {
      case 'read':
      case 'insert':
      case 'update':
      case 'delete':
        this.#row(change, out);
        break;
      case 'truncate': {
        const plan = this.#planOf(change.table);
        const { op, id } = change;
        this.#send(plan, change, { op, id, key: null, before: null, after: null, headers: plan.headers(null) }, out);
        break;
      }
      case 'message':
        out.push(this.#message(change));
        break;
      case 'heartbeat':
        out.push(this.#heartbeat()(change.id));
        break;
      case 'begin':
      case 'commit': {
        const payloads = this.#counter?.boundary(change);
        if (payloads) out.push(sideMessage(this.#sides.transactions(), change.id, payloads.key, payloads.value));
        break;
      }
      default:
        this.#chunk(change, out);
    }
  }

  #row(change: RowChange, out: Message[]): void {
    const plan = this.#planOf(change.table);
    const { op, id, before, after } = change;
    requireKey(plan.layout, change);
    const headers = plan.headers(change.chunk);
    const key = plan.key(after ?? before ?? [], change);
    const knowsOldKey = before && after && !missingKey(plan.layout, before, change.beforeIsKey);
    const oldKey = knowsOldKey ? plan.key(before, change) : key;
    if (!key || !oldKey || oldKey === key || oldKey.json === key.json) {
      this.#send(plan, change, { op, id, key, before, after, headers }, out);
      return;
    }
    const first = out.length;
    const leaving = withOtherKey(headers, 'newkey', key.json);
    this.#send(plan, change, { op: 'delete', id, key: oldKey, before, after: null, headers: leaving }, out);
    const arriving = withOtherKey(headers, 'oldkey', oldKey.json);
    const laterId = nextId(id, out, first);
    this.#send(plan, change, { op: 'insert', id: laterId, key, before: null, after, headers: arriving }, out);
  }

  #send(plan: TablePlan, change: RowChange | TruncateChange, event: TableEvent, out: Message[]): void {
    const { topic, label, filter } = plan.layout;
    const { op, id, before, after, headers } = event;
    const nowMs = Date.now();
    const misfits = noMisfits();
    let value = before ? `{"before":${plan.row.encode(before, 'before', misfits)},"after":` : '{"before":null,"after":';
    value += after ? plan.row.encode(after, 'after', misfits) : 'null';
    value += this.#source.json(change, plan.sourceNames, change.op === 'read' ? change.snapshot : null, nowMs);
    value += this.#counter ? this.#counter.block(change.transaction, plan.collection) : NO_BLOCK;
    value += this.#closings(nowMs)[op];
    value += misfits.unconverted ? `,"unconverted":${this.#unconverted(label, misfits.unconverted)}}` : '}';
    const shape = plan.valueShape(misfits);
    if (filter) {
      const keySchema = event.key && schemaText(event.key.shape.schema);
      if (!filter({ key: event.key?.json ?? null, value, keySchema, valueSchema: schemaText(shape.schema) })) return;
    }
    const key = event.key ? event.key.shape.writer()(event.key.json) : null;
    out.push({ id, topic, key, value: shape.writer()(value), headers, table: label });
    this.#counter?.count(change.transaction, plan.collection);
    if (op === 'delete' && this.#sendsTombstones) {
      out.push({ id: `${id}.1`, topic, key, value: null, headers, table: label });
    }
  }

  #unconverted(table: string, values: NonNullable<Misfits['unconverted']>): string {
    const members = values.map(([path, text]) => {
      const field = `${path} of ${table}`;
      if (!this.#warned.has(field)) {
        this.#warned.add(field);
        this.#setup.log.warn(
          `${field} has a value that its type cannot hold. Such a value is null, and its text is in the event's "unconverted".`,
        );
      }
      return `${quote(path)}:${quote(text)}`;
    });
    return `{${members.join(',')}}`;
  }

  #message(change: MessageChange): Message {
    const nowMs = Date.now();
    const prefix = `{"prefix":${quote(change.prefix)}`;
    const source = this.#source.json(change, NO_TABLE, null, nowMs);
    const block = this.#counter?.block(change.transaction, MESSAGE_COLLECTION) ?? NO_BLOCK;
    const content = this.#encodeContent(change.content.toString('hex'));
    const value = `{"op":"m","ts_ms":${nowMs}${source}${block},"message":${prefix},"content":${content}}}`;
    this.#counter?.count(change.transaction, MESSAGE_COLLECTION);
    return sideMessage(this.#sides.messages(), change.id, `${prefix}}`, value);
  }

  #chunk(change: ChunkChange, out: Message[]): void {
    const { layout, sourceNames } = this.#planOf(change.table);
    const side = this.#sides.chunks();
    const nowMs = Date.now();
    const source = this.#source.json(change, sourceNames, null, nowMs);
    const key = `{"schema":${quote(layout.name.schema)},"table":${quote(layout.name.name)}}`;
    const value = `{"op":"${change.op}","chunk":${chunkJson(layout, change)}${source},"ts_ms":${nowMs}}`;
    const schemas = { keySchema: schemaText(side.keySchema), valueSchema: schemaText(side.valueSchema) };
    if (layout.filter && !layout.filter({ key, value, ...schemas })) return;
    out.push({ ...sideMessage(side, change.id, key, value), table: layout.label });
  }
}
