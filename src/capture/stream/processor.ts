import type { CachedTable } from '../../catalog/cache.ts';
import { readCatalogRow } from '../../catalog/catalog-rows.ts';
import { writesMarkers } from '../../catalog/server.ts';
import type { Transaction } from '../../change/change.ts';
import { changeId, idPrefix, partId } from '../../change/ids.ts';
import { type ChangeOutput, forEachInOrder, type Pending } from '../../change/output.ts';
import type { LogicalMessage, RowMessage, WireMessage } from '../../postgres/pgoutput.ts';
import { OWN_PREFIX } from '../../postgres/writers.ts';
import { CatalogFollower } from './catalog-follower.ts';
import { ChangeEmitter } from './emitter.ts';
import { Markers } from './markers.ts';
import type { PolledEvents } from './polled-events.ts';
import { type Route, Routes, type RoutesOptions } from './routes.ts';
import { RowSender, type RowSenderOptions } from './rows.ts';
import { TableEvents } from './table-events.ts';
import { type HeldRow, TransactionWindow, type WindowOptions } from './window.ts';

export interface ProcessorOptions extends Omit<RowSenderOptions, 'emitter'>, RoutesOptions, WindowOptions {
  polledEvents: PolledEvents;
  output: ChangeOutput;
  /** A relation has appeared that may have to be published. */
  onNewRelation(): void;
}

type Wire<Tag extends WireMessage['tag']> = Extract<WireMessage, { tag: Tag }>;

/** Wire messages in, changes to tables out. */
export class StreamProcessor {
  readonly routes: Routes;
  /** Null between transactions. */
  transaction: Transaction | null = null;
  readonly #options: ProcessorOptions;
  readonly #emitter: ChangeEmitter;
  readonly #rows: RowSender;
  readonly #events: TableEvents;
  readonly #markers = new Markers();
  readonly #window: TransactionWindow<() => Pending>;
  readonly #follower: CatalogFollower;
  #idPrefix = '';
  /** Counts every change in the transaction, sent or not, so that an id does not depend on any setting. */
  #index = 0;
  #previousCommit: bigint | null = null;
  /** A batch deleted between decompression markers. If none of its rows follow, the user deleted them. */
  #deletedBatch: HeldRow | null = null;
  #rowsDecompressed = false;

  constructor(options: ProcessorOptions) {
    const { server, poller, config, output } = options;
    this.#options = options;
    this.#emitter = new ChangeEmitter(output, config);
    this.routes = new Routes(options);
    this.#rows = new RowSender({ ...options, emitter: this.#emitter });
    this.#events = new TableEvents({ ...options, emitter: this.#emitter, rows: this.#rows });
    this.#window = new TransactionWindow(options);
    this.#follower = new CatalogFollower(poller.cache, this.#markers, writesMarkers(server), {
      onNewRelation: options.onNewRelation,
      onMove: (chunk, move) => this.#window.moved(chunk, move),
    });
  }

  handle(message: WireMessage): Pending {
    switch (message.tag) {
      case 'insert':
      case 'update':
      case 'delete':
        return this.#row(this.routes.get(message.relation), message, this.#nextId());
      case 'begin':
        return this.#begin(message);
      case 'commit':
        return this.#commit(message);
      case 'keepalive':
        return this.transaction ? undefined : this.#reach(message.lsn);
      case 'relation':
        this.routes.describe(message);
        return undefined;
      case 'truncate':
        return this.#truncate(message, this.#nextId());
      case 'message':
        return this.#message(message);
      case 'origin':
        this.#open.origin = { name: message.name, lsn: message.lsn };
        return undefined;
      default:
        return undefined;
    }
  }

  get #open(): Transaction {
    if (!this.transaction) throw new Error('The stream has a change outside a transaction');
    return this.transaction;
  }

  #nextId(): string {
    return changeId(this.#idPrefix, ++this.#index);
  }

  #begin(message: Wire<'begin'>): Pending {
    const { xid, commitLsn, commitTime } = message;
    const { polledEvents, merger, poller } = this.#options;
    if (polledEvents.hasDue(commitLsn)) return this.#emitPolled(commitLsn).then(() => this.#begin(message));
    this.transaction = { xid, commitLsn, commitTime, previousCommitLsn: this.#previousCommit, origin: null };
    this.#idPrefix = idPrefix(commitLsn);
    this.#index = 0;
    merger.began(xid);
    return poller.checkNames(commitLsn);
  }

  #commit(message: Wire<'commit'>): Pending {
    if (this.#follower.changes.length > 0) return this.#emitCatalogChanges().then(() => this.#commit(message));
    if (this.#window.isOpen) return this.#release(true).then(() => this.#commit(message));
    const pending = this.#emitter.commit(this.#nextId(), message.endLsn);
    return pending ? pending.then(() => this.#end(message)) : this.#end(message);
  }

  #end({ endLsn }: Wire<'commit'>): Pending {
    this.#markers.reset();
    this.#window.endTransaction();
    this.#follower.endTransaction();
    this.#deletedBatch = null;
    this.#previousCommit = endLsn;
    this.transaction = null;
    return this.#reach(endLsn);
  }

  #reach(lsn: bigint): Pending {
    const { polledEvents, output, merger } = this.#options;
    if (polledEvents.hasDue(lsn)) return this.#emitPolled(lsn).then(() => this.#reach(lsn));
    output.reached(lsn);
    merger.reached(lsn);
    return undefined;
  }

  #emitPolled(position: bigint): Promise<void> {
    return forEachInOrder(this.#options.polledEvents.due(position), (event) => this.#events.fromPolling(event));
  }

  #row(route: Route, message: RowMessage, id: string): Pending {
    if (route.kind === 'catalog') {
      const event = readCatalogRow(route.relation, message);
      if (event) this.#follower.apply(event, { id, lsn: message.lsn }, this.#open.commitLsn);
      return undefined;
    }
    if (this.#markers.compression > 0) return undefined;
    if (this.#markers.decompression > 0) return this.#decompressing({ route, message, id });
    return this.#userRow(route, message, id);
  }

  #decompressing(row: HeldRow): Pending {
    const earlier = this.#deletedBatch;
    this.#rowsDecompressed ||= row.message.tag === 'insert';
    this.#deletedBatch = row.message.tag === 'delete' && !this.#rowsDecompressed ? row : null;
    return earlier && this.#deletedBatch ? this.#userRow(earlier.route, earlier.message, earlier.id) : undefined;
  }

  #userRow(route: Route, message: RowMessage, id: string): Pending {
    if (route.kind === 'unknown') {
      return this.routes.resolve(route, this.#open).then(() => this.#userRow(route, message, id));
    }
    if (route.kind === 'ignored') return undefined;
    if (this.#follower.changes.length > 0) {
      return this.#emitCatalogChanges().then(() => this.#userRow(route, message, id));
    }
    if (!this.#window.concerns(route, message)) return this.#rows.send(route, message, id, this.#open);
    this.#window.hold({ route, message, id });
    return this.#window.isOpen && this.#window.isFull ? this.#release(false) : undefined;
  }

  /** Sends now, or in its turn if rows are being held back. */
  #inOrder(send: () => Pending, bytes?: number): Pending {
    if (!this.#window.isOpen) return send();
    this.#window.holdOther(send, bytes);
    return this.#window.isFull ? this.#release(false) : undefined;
  }

  async #release(atCommit: boolean): Promise<void> {
    const transaction = this.#open;
    await forEachInOrder(await this.#window.release(transaction.xid, this.#markers, atCommit), (item) =>
      'other' in item ? item.other() : this.#rows.send(item.route, item.message, item.id, transaction),
    );
  }

  #emitCatalogChanges(): Promise<void> {
    const transaction = this.#open;
    return forEachInOrder(this.#follower.take(), (one) =>
      this.#inOrder(() => this.#events.fromCatalog(one, transaction)),
    );
  }

  async #truncate({ relations, lsn }: Wire<'truncate'>, id: string): Promise<void> {
    if (this.#markers.compression + this.#markers.decompression > 0) return;
    const transaction = this.#open;
    await this.#emitCatalogChanges();
    const bySource = new Map<CachedTable, Route[]>();
    for (const route of relations.map((oid) => this.routes.get(oid))) {
      if (route.kind === 'unknown') await this.routes.resolve(route, transaction);
      if (route.kind === 'rows' && route.source) {
        (bySource.get(route.source) ?? bySource.set(route.source, []).get(route.source))?.push(route);
      }
    }
    for (const [source, routes] of bySource) {
      const root = routes.find(({ chunk }) => !chunk);
      const chunks = routes.flatMap(({ chunk }) => chunk ?? []);
      const partOf = ({ relation }: Route) => ({ id: partId(id, relations.indexOf(relation.oid)), lsn });
      const at = partOf(routes[0] as Route);
      if (!root) for (const route of routes) this.#follower.emptied(route.chunk, partOf(route));
      else if (this.#follower.truncated(source, chunks)) {
        this.#options.polledEvents.truncated(chunks);
        await this.#inOrder(() => this.#events.truncate(source, at, transaction, root));
      }
    }
  }

  #message(message: LogicalMessage): Pending {
    const { lsn, prefix, content, transactional } = message;
    const { polledEvents } = this.#options;
    if (!transactional) {
      if (polledEvents.hasDue(lsn)) return this.#emitPolled(lsn).then(() => this.#message(message));
      return this.#emitter.send({ op: 'message', id: `${idPrefix(lsn)}0`, lsn, transaction: null, prefix, content });
    }
    const id = this.#nextId();
    if (this.#markers.take(prefix)) {
      const batch = this.#deletedBatch;
      this.#deletedBatch = null;
      this.#rowsDecompressed = false;
      return batch ? this.#userRow(batch.route, batch.message, batch.id) : undefined;
    }
    if (prefix === OWN_PREFIX) return undefined;
    const change = { op: 'message', id, lsn, transaction: this.#open, prefix, content } as const;
    return this.#emitCatalogChanges().then(() => this.#inOrder(() => this.#emitter.send(change), content.length));
  }
}
