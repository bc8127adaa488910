import type { Utf8 } from '../../bytes/page.ts';
import { type ByteWriter, fragment } from '../../bytes/writer.ts';
import type {
  Change,
  ChunkChange,
  MessageChange,
  ResyncChange,
  RowChange,
  TruncateChange,
} from '../../change/change.ts';
import { displayName, type Table } from '../../change/table.ts';
import { NO_ROW, type Tuple } from '../../change/tuple.ts';
import type { Encode } from '../codec.ts';
import type { Format, Output } from '../format.ts';
import { quote } from '../json.ts';
import { chunkJson, missingKey, requireKey } from '../layout.ts';
import { memoLast, memoWeak } from '../memo.ts';
import { resyncJson } from '../resync.ts';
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

const BEFORE = fragment('{"before":');
const AFTER = fragment(',"after":');
const ONLY_AFTER = fragment('{"before":null,"after":');
const NO_BLOCK_BYTES = fragment(NO_BLOCK);

const schemaText = memoWeak(connectJson);

function sendAside(
  side: SideTopic,
  id: string,
  payloads: { key: string; value: string | Utf8 },
  out: Output,
  table = '',
) {
  const key = side.writeKey(payloads.key, out.json);
  out.messages.push({
    id,
    topic: side.topic,
    key,
    value: side.writeValue(payloads.value, out.json),
    headers: null,
    table,
  });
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
    const closing = (op: string) => fragment(',"op":"', op, `","ts_ms":${ms},"ts_us":${ms}000,"ts_ns":${ms}000000`);
    return Object.fromEntries(Object.entries(OPS).map(([name, op]) => [name, closing(op)])) as Record<
      keyof typeof OPS,
      Uint8Array
    >;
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
    else if (change.op === 'resync') this.#sides.resyncs();
    else if ('range' in change) this.#sides.chunks();
    else if ('table' in change) this.#planOf(change.table).makeWriters();
    else if (this.#counter) this.#sides.transactions();
    return serializer.ready(signal);
  }

  encode(change: Change, out: Output): void {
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
        this.#message(change, out);
        break;
      case 'heartbeat':
        out.messages.push(this.#heartbeat()(change.id, out.json));
        break;
      case 'begin':
      case 'commit': {
        const payloads = this.#counter?.boundary(change);
        if (payloads) sendAside(this.#sides.transactions(), change.id, payloads, out);
        break;
      }
      case 'resync':
        this.#resync(change, out);
        break;
      default:
        this.#chunk(change, out);
    }
  }

  #row(change: RowChange, out: Output): void {
    const plan = this.#planOf(change.table);
    const { op, id, before, after } = change;
    requireKey(plan.layout, change);
    const headers = plan.headers(change.chunk);
    const key = plan.key(out.json, after ?? before ?? NO_ROW, change);
    const knowsOldKey = before && after && !missingKey(plan.layout, before, change.beforeIsKey);
    const oldKey = knowsOldKey ? plan.key(out.json, before, change) : key;
    if (!key || !oldKey || oldKey === key || oldKey.json.equals(key.json)) {
      this.#send(plan, change, { op, id, key, before, after, headers }, out);
      return;
    }
    const first = out.messages.length;
    const leaving = withOtherKey(headers, 'newkey', key.json.toString());
    this.#send(plan, change, { op: 'delete', id, key: oldKey, before, after: null, headers: leaving }, out);
    const arriving = withOtherKey(headers, 'oldkey', oldKey.json.toString());
    const laterId = nextId(id, out.messages, first);
    this.#send(plan, change, { op: 'insert', id: laterId, key, before: null, after, headers: arriving }, out);
  }

  #send(plan: TablePlan, change: RowChange | TruncateChange, event: TableEvent, { messages, json }: Output): void {
    const { topic, label, filter } = plan.layout;
    const { op, id, headers } = event;
    const misfits = noMisfits();
    const value = this.#envelope(json, plan, change, event, misfits);
    const shape = plan.valueShape(misfits);
    if (filter) {
      const schemas = {
        keySchema: event.key && schemaText(event.key.shape.schema),
        valueSchema: schemaText(shape.schema),
      };
      if (!filter({ key: event.key?.json.toString() ?? null, value: value.toString(), ...schemas })) return;
    }
    const key = event.key ? event.key.shape.writer()(event.key.json, json) : null;
    messages.push({ id, topic, key, value: shape.writer()(value, json), headers, table: label });
    this.#counter?.count(change.transaction, plan.collection);
    if (op === 'delete' && this.#sendsTombstones) {
      messages.push({ id: `${id}.1`, topic, key, value: null, headers, table: label });
    }
  }

  #envelope(
    json: ByteWriter,
    plan: TablePlan,
    change: RowChange | TruncateChange,
    event: TableEvent,
    misfits: Misfits,
  ): Utf8 {
    const { op, before, after } = event;
    const nowMs = Date.now();
    if (before) {
      json.bytes(BEFORE);
      plan.row.write(json, before, 'before', misfits);
    }
    json.bytes(before ? AFTER : ONLY_AFTER);
    if (after) plan.row.write(json, after, 'after', misfits);
    else json.text('null');
    this.#source.write(json, change, plan.sourceNames, change.op === 'read' ? change.snapshot : null, nowMs);
    if (this.#counter) json.text(this.#counter.block(change.transaction, plan.collection));
    else json.bytes(NO_BLOCK_BYTES);
    json.bytes(this.#closings(nowMs)[op]);
    json.text(
      misfits.unconverted ? `,"unconverted":${this.#unconverted(plan.layout.label, misfits.unconverted)}}` : '}',
    );
    return json.take();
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

  #message(change: MessageChange, out: Output): void {
    const { json } = out;
    const nowMs = Date.now();
    const prefix = `{"prefix":${quote(change.prefix)}`;
    const block = this.#counter?.block(change.transaction, MESSAGE_COLLECTION) ?? NO_BLOCK;
    json.text(`{"op":"m","ts_ms":${nowMs}`);
    this.#source.write(json, change, NO_TABLE, null, nowMs);
    json.text(`${block},"message":${prefix},"content":${this.#encodeContent(change.content.toString('hex'))}}}`);
    this.#counter?.count(change.transaction, MESSAGE_COLLECTION);
    sendAside(this.#sides.messages(), change.id, { key: `${prefix}}`, value: json.take() }, out);
  }

  #resync(change: ResyncChange, out: Output): void {
    const { json } = out;
    const name = this.#setup.layouts.nameOf(change.table);
    const { key, opening } = resyncJson(name, change);
    const nowMs = Date.now();
    json.text(opening);
    this.#source.write(json, change, sourceNames(name), null, nowMs);
    json.text(`,"ts_ms":${nowMs}}`);
    sendAside(this.#sides.resyncs(), change.id, { key, value: json.take() }, out, displayName(change.table));
  }

  #chunk(change: ChunkChange, out: Output): void {
    const { json } = out;
    const { layout, sourceNames } = this.#planOf(change.table);
    const side = this.#sides.chunks();
    const nowMs = Date.now();
    json.text(`{"op":"${change.op}","chunk":${chunkJson(layout, change)}`);
    this.#source.write(json, change, sourceNames, null, nowMs);
    json.text(`,"ts_ms":${nowMs}}`);
    const key = `{"schema":${quote(layout.name.schema)},"table":${quote(layout.name.name)}}`;
    const payloads = { key, value: json.take().toString() };
    const schemas = { keySchema: schemaText(side.keySchema), valueSchema: schemaText(side.valueSchema) };
    if (!layout.filter || layout.filter({ ...payloads, ...schemas }))
      sendAside(side, change.id, payloads, out, layout.label);
  }
}
