import type { CachedTable, Chunk } from '../../catalog/cache.ts';
import { boundText, type Span } from '../../catalog/time.ts';
import type { ChunkChange, Transaction } from '../../change/change.ts';
import { changeId, idPrefix } from '../../change/ids.ts';
import { displayName, type QualifiedName } from '../../change/table.ts';
import type { PolledEvent } from '../../state/stored-catalog.ts';
import type { GapRegistry } from '../gaps/registry.ts';
import type { CatalogPoller } from '../publications/poller.ts';
import type { Publisher } from '../publications/publisher.ts';
import type { CatalogChange } from './catalog-follower.ts';
import type { ChangeEmitter } from './emitter.ts';
import type { Route } from './routes.ts';
import type { RowSender } from './rows.ts';

export interface TableEventsOptions {
  rows: RowSender;
  emitter: ChangeEmitter;
  poller: CatalogPoller;
  publisher: Publisher;
  gaps: GapRegistry;
}

/** Sends the events that concern a whole table or chunk. */
export class TableEvents {
  readonly #options: TableEventsOptions;

  constructor(options: TableEventsOptions) {
    this.#options = options;
  }

  async truncate(
    source: CachedTable,
    at: { id: string; lsn: bigint },
    transaction: Transaction,
    root?: Route,
  ): Promise<void> {
    const table = await this.#options.rows.tableOf(source, transaction.commitLsn, transaction.xid, root);
    if (table) await this.#options.emitter.send({ op: 'truncate', id: at.id, lsn: at.lsn, transaction, table });
  }

  async fromCatalog(change: CatalogChange, transaction: Transaction): Promise<void> {
    const { id, lsn } = change;
    if (change.op === 'truncate') return this.truncate(change.source, change, transaction);
    const { chunk } = change;
    const op = change.op === 'emptied' ? 'chunk_dropped' : change.op;
    const sent = await this.#chunkEvent({ op, id, lsn, transaction }, chunk.source, chunk.name, chunk.span);
    if (sent && change.op === 'emptied') this.#reportEmptied(chunk);
  }

  async fromPolling({ at, op, source, id, chunk, span }: PolledEvent): Promise<void> {
    const known = this.#options.poller.cache.sources.get(source);
    // The second dash sorts it before a transaction that commits at the same position.
    const head = { op, id: changeId(`${idPrefix(at)}-`, id), lsn: at, transaction: null };
    if (known) await this.#chunkEvent(head, known, chunk, span);
  }

  /** Resolves to whether the table is selected. */
  async #chunkEvent(
    head: Pick<ChunkChange, 'op' | 'id' | 'lsn' | 'transaction'>,
    source: CachedTable,
    chunk: QualifiedName,
    span: Span | null,
  ): Promise<boolean> {
    const { transaction, lsn, op } = head;
    const { emitter, publisher } = this.#options;
    const table = await this.#options.rows.tableOf(source, transaction?.commitLsn ?? lsn, transaction?.xid ?? null);
    if (!table) return false;
    // Whoever acts on this event finds the chunk's batches published.
    if (op === 'compression' && transaction) await publisher.publishAfter(transaction.xid);
    const [column] = source.dimensions;
    const bound = (instant: bigint) => boundText(instant, source.timeType);
    const range = span && column !== undefined ? { column, start: bound(span.start), end: bound(span.end) } : null;
    await emitter.send({ ...head, table, chunk, range });
    return true;
  }

  #reportEmptied({ source, name }: Chunk): void {
    this.#options.gaps.report(`emptied ${source.id}`, {
      kind: 'chunk_truncated',
      table: displayName(source.names.latest),
      problem: `its chunk ${displayName(name)} was truncated by name, which gives no row deletes`,
      remedy: 'Set timescaledb.events.retention = true to get an event with the range, or use DELETE.',
    });
  }
}
