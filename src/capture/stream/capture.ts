import { readCatalogRow } from '../../catalog/catalog-rows.ts';
import type { Source } from '../../catalog/directory.ts';
import { writesMarkers } from '../../catalog/server.ts';
import type { Transaction } from '../../change/change.ts';
import { changeId, idPrefix, partId } from '../../change/ids.ts';
import { type ChangeOutput, forEachInOrder, type Pending } from '../../change/output.ts';
import type { Config } from '../../config/schema.ts';
import type { LogicalMessage, RowMessage, WireMessage } from '../../postgres/pgoutput.ts';
import { OWN_PREFIX } from '../../postgres/writers.ts';
import type { Survey } from '../survey.ts';
import { Announcer } from './announcer.ts';
import { CatalogFollower } from './catalog-follower.ts';
import { type HeldRow, Markers, Window } from './moves.ts';
import type { Observations } from './observations.ts';
import { type Route, Routes } from './routes.ts';
import { RowSender, type RowTools } from './rows.ts';
import { TableEvents } from './table-events.ts';

export interface CaptureOptions extends Omit<RowTools, 'announcer'> {
  config: Config;
  survey: Survey;
  observations: Observations;
  output: ChangeOutput;
  /** A relation has appeared that may have to be published. */
  onNewRelation(): void;
}

type Wire<Tag extends WireMessage['tag']> = Extract<WireMessage, { tag: Tag }>;

/** Wire messages in, changes to tables out. */
export class Capture {
  readonly routes: Routes;
  /** Null between transactions. */
  transaction: Transaction | null = null;
  readonly #options: CaptureOptions;
  readonly #announcer: Announcer;
  readonly #rows: RowSender;
  readonly #events: TableEvents;
  readonly #markers = new Markers();
  readonly #window: Window<() => Pending>;
  readonly #follower: CatalogFollower;
  #idPrefix = '';
  /** Counts every change in the transaction, sent or not, so that an id does not depend on any setting. */
  #index = 0;
  #previousCommit: bigint | null = null;
  /** A batch deleted between decompression markers. If none of its rows follow, the user deleted them. */
  #deletedBatch: HeldRow | null = null;
  #rowsDecompressed = false;

  constructor(options: CaptureOptions) {
    const { scope, survey, config, publisher, output } = options;
    this.#options = options;
    this.#announcer = new Announcer(output, config);
    const tools = { ...options, announcer: this.#announcer };
    this.routes = new Routes(survey, publisher, scope);
    this.#rows = new RowSender(tools);
    this.#events = new TableEvents(tools, this.#rows, survey.directory);
    this.#window = new Window(scope, survey, config);
    this.#follower = new CatalogFollower(survey.directory, this.#markers, writesMarkers(scope.server), {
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
    const { observations, gate, survey } = this.#options;
    if (observations.hasDue(commitLsn)) return this.#announceObserved(commitLsn).then(() => this.#begin(message));
    this.transaction = { xid, commitLsn, commitTime, previousCommitLsn: this.#previousCommit, origin: null };
    this.#idPrefix = idPrefix(commitLsn);
    this.#index = 0;
    gate.began(xid);
    return survey.checkNames(commitLsn);
  }

  #commit(message: Wire<'commit'>): Pending {
    if (this.#follower.happenings.length > 0) return this.#announceHappenings().then(() => this.#commit(message));
    if (this.#window.isOpen) return this.#release(true).then(() => this.#commit(message));
    const pending = this.#announcer.commit(this.#nextId(), message.endLsn);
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
    const { observations, output, gate } = this.#options;
    if (observations.hasDue(lsn)) return this.#announceObserved(lsn).then(() => this.#reach(lsn));
    output.reached(lsn);
    gate.reached(lsn);
    return undefined;
  }

  #announceObserved(position: bigint): Promise<void> {
    return forEachInOrder(this.#options.observations.due(position), (observation) =>
      this.#events.observed(observation),
    );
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
    if (this.#follower.happenings.length > 0) {
      return this.#announceHappenings().then(() => this.#userRow(route, message, id));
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

  #announceHappenings(): Promise<void> {
    const transaction = this.#open;
    return forEachInOrder(this.#follower.take(), (one) => this.#inOrder(() => this.#events.happened(one, transaction)));
  }

  async #truncate({ relations, lsn }: Wire<'truncate'>, id: string): Promise<void> {
    if (this.#markers.compression + this.#markers.decompression > 0) return;
    const transaction = this.#open;
    await this.#announceHappenings();
    const bySource = new Map<Source, Route[]>();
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
        this.#options.observations.truncated(chunks);
        await this.#inOrder(() => this.#events.truncate(source, at, transaction, root));
      }
    }
  }

  #message(message: LogicalMessage): Pending {
    const { lsn, prefix, content, transactional } = message;
    const { observations } = this.#options;
    if (!transactional) {
      if (observations.hasDue(lsn)) return this.#announceObserved(lsn).then(() => this.#message(message));
      return this.#announcer.send({ op: 'message', id: `${idPrefix(lsn)}0`, lsn, transaction: null, prefix, content });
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
    return this.#announceHappenings().then(() => this.#inOrder(() => this.#announcer.send(change), content.length));
  }
}
