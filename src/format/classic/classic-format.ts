import type { Utf8 } from '../../bytes/page.ts';
import { type ByteWriter, fragment } from '../../bytes/writer.ts';
import type { Change, ChunkChange, MessageChange, ResyncChange, RowChange, Transaction } from '../../change/change.ts';
import { formatLsn } from '../../change/lsn.ts';
import { displayName, type QualifiedName, type Table } from '../../change/table.ts';
import { NO_ROW } from '../../change/tuple.ts';
import { VERSION } from '../../version.ts';
import { heartbeats } from '../debezium/heartbeat.ts';
import type { Format, Output } from '../format.ts';
import { quote, stringify } from '../json.ts';
import { chunkJson, type Layout, requireKey } from '../layout.ts';
import { memoLast, memoWeak, once } from '../memo.ts';
import { resyncJson } from '../resync.ts';
import { nextId, type Write } from '../serializer.ts';
import type { Setup } from '../setup.ts';
import { rowWriter, type WriteRow } from './row.ts';
import {
  CHUNK_FIELD,
  envelopeSchema,
  keySchema,
  MESSAGE_KEY,
  messageSchema,
  RESYNC_KEY,
  RESYNC_VALUE,
} from './schemas.ts';

/** Where one kind of event goes, and under which schemas. */
interface Route {
  topic: string;
  label: string;
  writeKey: Write;
  writeValue: Write;
  keeps: ((key: string, value: string) => boolean) | undefined;
}

interface Plan {
  layout: Layout;
  source: Uint8Array;
  row: WriteRow;
  key: WriteRow;
  route: Route;
  dropRoute: () => Route;
}

const OPENINGS = { read: '{"op":"r"', insert: '{"op":"c"', update: '{"op":"u"', delete: '{"op":"d"' };
const CHUNK_OPS = { compression: 'c', decompression: 'd', chunk_dropped: 'r' };

const BEFORE = fragment(',"before":');
const AFTER = fragment(',"after":');

/** Writes the payload up to its source block. */
function writeRows(json: ByteWriter, { row }: Plan, { op, before, after }: RowChange): void {
  json.text(OPENINGS[op]);
  if (before) {
    json.bytes(BEFORE);
    row(json, before);
  }
  if (after) {
    json.bytes(AFTER);
    row(json, after);
  }
}

function send(route: Route, id: string, key: string | Utf8, value: Utf8, { messages, json }: Output): void {
  if (route.keeps && !route.keeps(key.toString(), value.toString())) return;
  const { topic, label } = route;
  messages.push({
    id,
    topic,
    key: route.writeKey(key, json),
    value: route.writeValue(value, json),
    headers: null,
    table: label,
  });
}

/** The events of timescaledb-event-streamer. */
export class ClassicFormat implements Format {
  readonly #setup: Setup<object>;
  readonly #planOf = memoWeak((table: Table) => this.#plan(table));
  readonly #heartbeat: ReturnType<typeof heartbeats>;
  readonly #messageRoute = once(() => {
    const { config, layouts } = this.#setup;
    const target = { topic: layouts.topics.messages, label: '', filter: undefined };
    return this.#route(target, MESSAGE_KEY, messageSchema(config.topic.prefix));
  });
  readonly #committed = memoLast(({ commitTime, xid }: Transaction) =>
    fragment('false,"ts_ms":', commitTime / 1000n, ',"txId":', xid, ',"lsn":"'),
  );
  readonly #lsn = memoLast(formatLsn);
  readonly #closing = memoLast((nowMs: number) => fragment('"},"ts_ms":', nowMs, '}'));

  constructor(setup: Setup<object>) {
    this.#setup = setup;
    this.#heartbeat = heartbeats(setup);
  }

  prepare(): undefined {}

  validate(tables: readonly Table[]): void {
    this.#setup.layouts.validate(tables);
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
        const { route, source } = this.#planOf(change.table);
        out.json.text('{"op":"t"');
        send(route, change.id, 'null', this.#finish(out.json, source, change), out);
        break;
      }
      case 'compression':
      case 'decompression':
      case 'chunk_dropped':
        this.#chunk(change, out);
        break;
      case 'resync':
        this.#resync(change, out);
        break;
      case 'message':
        this.#message(change, out);
        break;
      case 'heartbeat':
        out.messages.push(this.#heartbeat()(change.id, out.json));
    }
  }

  #row(change: RowChange, out: Output): void {
    const plan = this.#planOf(change.table);
    const { messages, json } = out;
    requireKey(plan.layout, change);
    plan.key(json, change.after ?? change.before ?? NO_ROW);
    const key = json.take();
    const first = messages.length;
    writeRows(json, plan, change);
    send(plan.route, change.id, key, this.#finish(json, plan.source, change), out);
    if (change.op === 'delete' && this.#setup.config.sink.tombstone) {
      writeRows(json, plan, change);
      json.text(',"after":null');
      send(plan.route, nextId(change.id, messages, first), key, this.#finish(json, plan.source, change), out);
    }
  }

  #chunk(change: ChunkChange, out: Output): void {
    const { layout, source, route, dropRoute } = this.#planOf(change.table);
    const isDrop = change.op === 'chunk_dropped';
    const key = `{"schema":${quote(layout.name.schema)},"table":${quote(layout.name.name)}}`;
    const chunk = isDrop ? `,"chunk":${chunkJson(layout, change)}` : '';
    out.json.text(`{"op":"$","tsdb_op":"${CHUNK_OPS[change.op]}"${chunk}`);
    send(isDrop ? dropRoute() : route, change.id, key, this.#finish(out.json, source, change), out);
  }

  #resync(change: ResyncChange, out: Output): void {
    const { layouts } = this.#setup;
    const name = layouts.nameOf(change.table);
    const { key, opening } = resyncJson(name, change);
    const target = { topic: layouts.topics.resyncs, label: displayName(change.table), filter: undefined };
    const route = this.#route(target, RESYNC_KEY, RESYNC_VALUE);
    out.json.text(opening);
    send(route, change.id, key, this.#finish(out.json, this.#source(name), change), out);
  }

  #message(change: MessageChange, out: Output): void {
    const prefix = `{"prefix":${quote(change.prefix)}`;
    out.json.text(`{"op":"m","message":${prefix},"content":"${change.content.toString('base64')}"}`);
    const value = this.#finish(out.json, this.#source({ schema: '', name: '' }), change);
    send(this.#messageRoute(), change.id, `${prefix}}`, value, out);
  }

  /** The source block up to the value of `snapshot`. */
  #source({ schema, name }: QualifiedName): Uint8Array {
    const { database } = this.#setup;
    const members = { version: VERSION, connector: 'timescaledb-event-streamer', name: database, db: database };
    return fragment(',"source":', JSON.stringify({ ...members, schema, table: name }).slice(0, -1), ',"snapshot":');
  }

  /** Writes the source block and the rest of the payload. */
  #finish(json: ByteWriter, source: Uint8Array, { op, transaction, lsn }: Change): Utf8 {
    const nowMs = Date.now();
    json.bytes(source);
    if (transaction) json.bytes(this.#committed(transaction));
    else json.text(`${op === 'read'},"ts_ms":${nowMs},"txId":${op === 'message' ? null : 0},"lsn":"`);
    json.text(this.#lsn(lsn));
    json.bytes(this.#closing(nowMs));
    return json.take();
  }

  #plan(table: Table): Plan {
    const layout = this.#setup.layouts.build(table);
    const name = `${this.#setup.config.topic.prefix}.${layout.name.schema}.${layout.name.name}`;
    const route = (...more: object[]) =>
      this.#route(layout, keySchema(layout, name), envelopeSchema(layout, name, ...more));
    return {
      layout,
      source: this.#source(layout.name),
      row: rowWriter(layout.fields),
      key: rowWriter(layout.key),
      route: route(),
      dropRoute: once(() => route(CHUNK_FIELD)),
    };
  }

  #route({ topic, label, filter }: Pick<Layout, 'topic' | 'label' | 'filter'>, key: object, value: object): Route {
    const { serializer } = this.#setup;
    const schemas = once(() => ({ keySchema: stringify(key), valueSchema: stringify(value) }));
    return {
      topic,
      label,
      writeKey: serializer.writer(key, { topic, role: 'key' }),
      writeValue: serializer.writer(value, { topic, role: 'value' }),
      keeps: filter && ((keyJson, valueJson) => filter({ key: keyJson, value: valueJson, ...schemas() })),
    };
  }
}
