import type { Change, ChunkChange, MessageChange, RowChange, Transaction } from '../../capture/change.ts';
import type { QualifiedName, Table } from '../../catalog/table.ts';
import { formatLsn } from '../../postgres/lsn.ts';
import type { Tuple } from '../../postgres/tuple.ts';
import type { Message } from '../../sinks/sink.ts';
import { VERSION } from '../../version.ts';
import { heartbeats } from '../debezium/heartbeat.ts';
import type { Format } from '../format.ts';
import { flat, quote, stringify } from '../json.ts';
import { chunkJson, type Layout, requireKey } from '../layout.ts';
import { memoLast, memoWeak, once } from '../memo.ts';
import { nextId, type Write } from '../serializer.ts';
import type { Setup } from '../setup.ts';
import { rowEncoder } from './row.ts';
import { CHUNK_FIELD, envelopeSchema, keySchema, MESSAGE_KEY, messageSchema } from './schemas.ts';

/** Where one kind of event goes, and under which schemas. */
interface Outlet {
  topic: string;
  label: string;
  writeKey: Write;
  writeValue: Write;
  keeps: ((key: string, value: string) => boolean) | undefined;
}

interface Plan {
  layout: Layout;
  source: string;
  row: (tuple: Tuple) => string;
  key: (tuple: Tuple) => string;
  outlet: Outlet;
  dropOutlet: () => Outlet;
}

const OPENINGS = { read: '{"op":"r"', insert: '{"op":"c"', update: '{"op":"u"', delete: '{"op":"d"' };
const CHUNK_OPS = { compression: 'c', decompression: 'd', chunk_dropped: 'r' };

function send(outlet: Outlet, id: string, key: string, value: string, out: Message[]): void {
  if (outlet.keeps && !outlet.keeps(key, value)) return;
  const { topic, label } = outlet;
  out.push({ id, topic, key: outlet.writeKey(key), value: outlet.writeValue(value), headers: null, table: label });
}

/** The events of timescaledb-event-streamer. */
export class ClassicFormat implements Format {
  readonly #setup: Setup<object>;
  readonly #planOf = memoWeak((table: Table) => this.#plan(table));
  readonly #heartbeat: ReturnType<typeof heartbeats>;
  readonly #messageOutlet = once(() => {
    const { config, layouts } = this.#setup;
    const target = { topic: layouts.topics.messages, label: '', filter: undefined };
    return this.#outlet(target, MESSAGE_KEY, messageSchema(config.topic.prefix));
  });
  readonly #committed = memoLast(({ commitTime, xid }: Transaction) =>
    flat('false,"ts_ms":', commitTime / 1000n, ',"txId":', xid, ',"lsn":"'),
  );
  readonly #lsn = memoLast(formatLsn);
  readonly #closing = memoLast((nowMs: number) => flat('"},"ts_ms":', nowMs, '}'));
  readonly #copied = memoLast((nowMs: number) => flat(',"ts_ms":', nowMs, ',"txId":0,"lsn":"'));

  constructor(setup: Setup<object>) {
    this.#setup = setup;
    this.#heartbeat = heartbeats(setup);
  }

  prepare(): undefined {}

  validate(tables: readonly Table[]): void {
    this.#setup.layouts.validate(tables);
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
        const { outlet, source } = this.#planOf(change.table);
        send(outlet, change.id, 'null', `{"op":"t"${source}${this.#ending(change)}`, out);
        break;
      }
      case 'compression':
      case 'decompression':
      case 'chunk_dropped':
        this.#chunk(change, out);
        break;
      case 'message':
        this.#message(change, out);
        break;
      case 'heartbeat':
        out.push(this.#heartbeat()(change.id));
    }
  }

  #row(change: RowChange, out: Message[]): void {
    const plan = this.#planOf(change.table);
    const { before, after } = change;
    requireKey(plan.layout, change);
    const key = plan.key(after ?? before ?? []);
    let rows = OPENINGS[change.op];
    if (before) rows += `,"before":${plan.row(before)}`;
    if (after) rows += `,"after":${plan.row(after)}`;
    const ending = plan.source + this.#ending(change);
    const first = out.length;
    send(plan.outlet, change.id, key, rows + ending, out);
    if (change.op === 'delete' && this.#setup.config.sink.tombstone) {
      send(plan.outlet, nextId(change.id, out, first), key, `${rows},"after":null${ending}`, out);
    }
  }

  #chunk(change: ChunkChange, out: Message[]): void {
    const { layout, source, outlet, dropOutlet } = this.#planOf(change.table);
    const isDrop = change.op === 'chunk_dropped';
    const key = `{"schema":${quote(layout.name.schema)},"table":${quote(layout.name.name)}}`;
    const chunk = isDrop ? `,"chunk":${chunkJson(layout, change)}` : '';
    const value = `{"op":"$","tsdb_op":"${CHUNK_OPS[change.op]}"${chunk}${source}${this.#ending(change)}`;
    send(isDrop ? dropOutlet() : outlet, change.id, key, value, out);
  }

  #message(change: MessageChange, out: Message[]): void {
    const prefix = `{"prefix":${quote(change.prefix)}`;
    const message = `${prefix},"content":"${change.content.toString('base64')}"}`;
    const ending = change.transaction ? this.#ending(change) : this.#ending(change).replace('"txId":0', '"txId":null');
    const value = `{"op":"m","message":${message}${this.#source({ schema: '', name: '' })}${ending}`;
    send(this.#messageOutlet(), change.id, `${prefix}}`, value, out);
  }

  /** The source block up to the value of `snapshot`. */
  #source({ schema, name }: QualifiedName): string {
    const { database } = this.#setup;
    const members = { version: VERSION, connector: 'timescaledb-event-streamer', name: database, db: database };
    return flat(',"source":', JSON.stringify({ ...members, schema, table: name }).slice(0, -1), ',"snapshot":');
  }

  /** The rest of the source block and of the payload. */
  #ending({ op, transaction, lsn }: Change): string {
    const nowMs = Date.now();
    const origin = transaction ? this.#committed(transaction) : (op === 'read') + this.#copied(nowMs);
    return origin + this.#lsn(lsn) + this.#closing(nowMs);
  }

  #plan(table: Table): Plan {
    const layout = this.#setup.layouts.build(table);
    const name = `${this.#setup.config.topic.prefix}.${layout.name.schema}.${layout.name.name}`;
    const outlet = (...more: object[]) =>
      this.#outlet(layout, keySchema(layout, name), envelopeSchema(layout, name, ...more));
    return {
      layout,
      source: this.#source(layout.name),
      row: rowEncoder(layout.fields),
      key: rowEncoder(layout.key),
      outlet: outlet(),
      dropOutlet: once(() => outlet(CHUNK_FIELD)),
    };
  }

  #outlet({ topic, label, filter }: Pick<Layout, 'topic' | 'label' | 'filter'>, key: object, value: object): Outlet {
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
