/** Tells the rows that TimescaleDB only moves from those that a user changed. */

import type { Chunk } from '../../catalog/cache.ts';
import { CHUNK_STATUS } from '../../catalog/inventory.ts';
import { statusSetBy } from '../../catalog/lookups.ts';
import { type Server, writesMarkers } from '../../catalog/server.ts';
import type { Tuple } from '../../change/tuple.ts';
import type { Config } from '../../config/schema.ts';
import type { RowMessage } from '../../postgres/pgoutput.ts';
import type { Queryable } from '../../postgres/sql.ts';
import type { CatalogPoller } from '../publications/poller.ts';
import type { Markers } from './markers.ts';
import type { Route } from './routes.ts';

export interface HeldRow {
  route: Route;
  message: RowMessage;
  id: string;
}

/** Which of a chunk's changes were moves: into batches, or out of them. */
export type Move = 'compressed' | 'decompressed';

const MAX_HELD_BYTES = 32 * 2 ** 20;

/** With what the objects around its bytes take. */
const sizeOf = (tuple: Tuple | null) => (tuple ? 400 + 8 * tuple.length + tuple.page.bytes.length : 0);

const explains = (move: Move | undefined, { route, message }: Omit<HeldRow, 'id'>) =>
  move !== undefined && (route.kind === 'batches' || message.tag === (move === 'compressed' ? 'delete' : 'insert'));

export interface WindowOptions {
  database: Queryable;
  server: Server;
  poller: CatalogPoller;
  config: Config;
}

/**
 * Where no markers bracket a move, only the change of the chunk's status after it shows what it was. So from the first
 * change that could be a move, the rest of the transaction is held back until that shows or the window is full.
 */
export class TransactionWindow<Other> {
  readonly #database: Queryable;
  readonly #server: Server;
  readonly #poller: CatalogPoller;
  readonly #limits: Config['postgresql']['transaction']['window'];
  readonly #markersOn: boolean;
  #held: (HeldRow | { other: Other })[] = [];
  #bytes = 0;
  /** From 2.29 a chunk's status is set first, and its batches follow. */
  #filling: Chunk | null = null;
  #openedAtMs = 0;
  /** What the live catalog said when the window was full; it holds until the chunk's status changes in the stream. */
  readonly #verdicts = new Map<Chunk, Move | undefined>();

  constructor({ database, server, poller, config }: WindowOptions) {
    this.#database = database;
    this.#server = server;
    this.#poller = poller;
    this.#limits = config.postgresql.transaction.window;
    this.#markersOn = writesMarkers(server);
  }

  get isOpen(): boolean {
    return this.#held.length > 0;
  }

  get isFull(): boolean {
    const { maxsize, timeout } = this.#limits;
    const heldMs = performance.now() - this.#openedAtMs;
    return this.#held.length >= maxsize || this.#bytes >= MAX_HELD_BYTES || heldMs >= timeout * 1000;
  }

  /** Whether a change has to go through `hold`. */
  concerns(route: Route, message: RowMessage): boolean {
    return this.#held.length > 0 || (this.#server.fullEdition && this.#mayBeMove(route, message));
  }

  hold(row: HeldRow): void {
    const { kind, chunk } = row.route;
    if (chunk === this.#filling && kind === 'batches' && row.message.tag === 'insert') return;
    this.#filling = null;
    if (explains(this.#verdicts.get(row.route.chunk as Chunk), row)) return;
    if (!this.isOpen) this.#openedAtMs = performance.now();
    const before = row.message.before?.detached() ?? null;
    const after = row.message.after?.detached() ?? null;
    this.#bytes += sizeOf(before) + sizeOf(after);
    this.#held.push({ ...row, message: { ...row.message, before, after } });
  }

  /** Keeps something else in its place among the held rows. */
  holdOther(other: Other, bytes = 0): void {
    this.#bytes += bytes;
    this.#held.push({ other });
  }

  /** The stream has shown that a chunk's rows were moved. */
  moved(chunk: Chunk, move: Move): void {
    this.#verdicts.delete(chunk);
    if (move === 'compressed' && !this.#markersOn) this.#filling = chunk;
    this.#drop(chunk, move);
  }

  /** Gives what is left of the held changes, once the live catalog has been asked where the stream cannot tell. */
  async release(xid: number, markers: Markers, atCommit: boolean): Promise<(HeldRow | { other: Other })[]> {
    const suspects = new Map<Chunk, HeldRow[]>();
    for (const item of this.#held) {
      const chunk = 'route' in item && this.#mayBeMove(item.route, item.message) && item.route.chunk;
      if (chunk) (suspects.get(chunk) ?? suspects.set(chunk, []).get(chunk))?.push(item as HeldRow);
    }
    const unasked = [...suspects.keys()].filter((chunk) => !this.#verdicts.has(chunk));
    const streamTold = atCommit && this.#poller.view.membership.catalogStreamed;
    if (unasked.length > 0 && !streamTold && !markers.seen) await this.#ask(xid, unasked);
    for (const [chunk, rows] of suspects) {
      if (this.#isRecompression(chunk, rows)) this.#verdicts.set(chunk, 'compressed');
      this.#drop(chunk, this.#verdicts.get(chunk));
    }
    const held = this.#held;
    this.#held = [];
    this.#bytes = 0;
    return held;
  }

  endTransaction(): void {
    this.#filling = null;
    if (this.#verdicts.size > 0) this.#verdicts.clear();
  }

  #mayBeMove({ kind, chunk }: Route, { tag }: RowMessage): boolean {
    if (!chunk || !this.#limits.enabled) return false;
    if (kind === 'batches') return true;
    const compressible = this.#poller.view.selected.get(chunk.source.oid)?.hypertable?.compressible;
    if (this.#markersOn) return tag === 'delete' && (chunk.status !== 0 || compressible === true);
    return tag !== 'update' && compressible !== false;
  }

  async #ask(xid: number, chunks: readonly Chunk[]): Promise<void> {
    await this.#poller.catchUp(xid);
    // Making a chunk sets its status too, and moves nothing.
    const isNew = ({ id, source }: Chunk) =>
      this.#poller.view.selected.get(source.oid)?.chunks.some((live) => live.id === id && live.madeBy === xid);
    const asked = chunks.filter((chunk) => (chunk.status !== 0 || !this.#markersOn) && !isNew(chunk));
    const ids = asked.map(({ id }) => id);
    const statuses = ids.length > 0 ? await statusSetBy(this.#database, xid, ids) : new Map<number, number>();
    for (const chunk of chunks) {
      const status = statuses.get(chunk.id);
      const decompressed = status === 0 && !this.#markersOn;
      this.#verdicts.set(
        chunk,
        status === CHUNK_STATUS.compressed ? 'compressed' : decompressed ? 'decompressed' : undefined,
      );
    }
  }

  /** New batches beside deletes, where direct compress cannot have written them. */
  #isRecompression(chunk: Chunk, rows: readonly HeldRow[]): boolean {
    const unique = this.#poller.view.selected.get(chunk.source.oid)?.constrained;
    return (
      (unique || !this.#server.expandsBatches) &&
      rows.some(({ route, message }) => route.kind === 'batches' && message.tag === 'insert') &&
      rows.some(({ message }) => message.tag === 'delete')
    );
  }

  #drop(chunk: Chunk, move: Move | undefined): void {
    if (!move) return;
    this.#held = this.#held.filter((item) => !('route' in item && item.route.chunk === chunk && explains(move, item)));
  }
}
