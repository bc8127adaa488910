/** Tells the rows that TimescaleDB only moves from those that a user changed. */

import type { Chunk } from '../../catalog/cache.ts';
import { writesMarkers } from '../../catalog/server.ts';
import type { Transaction } from '../../change/change.ts';
import type { Tuple } from '../../change/tuple.ts';
import type { Config } from '../../config/schema.ts';
import type { RowMessage } from '../../postgres/pgoutput.ts';
import { type Move, type Suspect, UnmarkedMoves, type UnmarkedOptions } from '../batches/unmarked.ts';
import type { Markers } from './markers.ts';
import type { Route } from './routes.ts';

export interface HeldRow {
  route: Route;
  message: RowMessage;
  id: string;
}

const MAX_HELD_BYTES = 32 * 2 ** 20;

/** With what the objects around its bytes take. */
const sizeOf = (tuple: Tuple | null) => (tuple ? 400 + 8 * tuple.length + tuple.page.bytes.length : 0);

const explains = (move: Move | undefined, { route, message }: Omit<HeldRow, 'id'>) =>
  move !== undefined && (route.kind === 'batches' || message.tag === (move === 'compressed' ? 'delete' : 'insert'));

export interface WindowOptions extends UnmarkedOptions {
  config: Config;
}

/**
 * Where no markers bracket a move, only the change of the chunk's status after it shows what it was. So from the first
 * change that could be a move, the rest of the transaction is held back until that shows or the window is full.
 */
export class TransactionWindow<Other> {
  readonly #options: WindowOptions;
  readonly #unmarked: UnmarkedMoves;
  readonly #onMoved: (row: HeldRow) => void;
  readonly #limits: Config['postgresql']['transaction']['window'];
  readonly #markersOn: boolean;
  #held: (HeldRow | { other: Other })[] = [];
  #bytes = 0;
  /** From 2.29 a chunk's status is set first, and its batches follow. */
  #filling: Chunk | null = null;
  #openedAtMs = 0;
  /** What the live catalog said when the window was full; it holds until the chunk's status changes in the stream. */
  readonly #verdicts = new Map<Chunk, Move | undefined>();

  /** `onMoved` gets each change that is left out because it was a move. */
  constructor(options: WindowOptions, onMoved: (row: HeldRow) => void) {
    const { server, config } = options;
    this.#options = options;
    this.#unmarked = new UnmarkedMoves(options);
    this.#onMoved = onMoved;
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
    return this.#held.length > 0 || (this.#options.server.fullEdition && this.#mayBeMove(route, message));
  }

  hold(row: HeldRow): void {
    const { kind, chunk } = row.route;
    const isFilling = chunk === this.#filling && kind === 'batches' && row.message.tag === 'insert';
    if (!isFilling) this.#filling = null;
    if (isFilling || explains(this.#verdicts.get(chunk as Chunk), row)) {
      this.#onMoved(row);
      return;
    }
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
  async release(
    transaction: Transaction,
    markers: Markers,
    atCommit: boolean,
  ): Promise<(HeldRow | { other: Other })[]> {
    const suspects = this.#suspects();
    const unproven = suspects.filter(
      (suspect) => !this.#verdicts.has(suspect.chunk) && !this.#unmarked.isProven(suspect),
    );
    const streamTold = atCommit && this.#options.poller.view.membership.catalogStreamed;
    // Deletes beside markers are those of a statement that has decompressed their rows.
    const asked = streamTold ? [] : unproven.filter(({ writesBatches }) => writesBatches || !markers.seen);
    const moves = await this.#unmarked.ask(asked, transaction, atCommit);
    for (const { chunk } of asked) this.#verdicts.set(chunk, moves.get(chunk));
    for (const suspect of suspects) {
      if (this.#unmarked.isProven(suspect)) this.#verdicts.set(suspect.chunk, 'compressed');
      this.#drop(suspect.chunk, this.#verdicts.get(suspect.chunk));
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
    if (kind === 'batches') return true;
    if (!chunk || !this.#limits.enabled) return false;
    const compressible = this.#options.poller.view.selected.get(chunk.source.oid)?.hypertable?.compressible;
    if (this.#markersOn) return tag === 'delete' && (chunk.status !== 0 || compressible === true);
    return tag !== 'update' && compressible !== false;
  }

  #suspects(): Suspect[] {
    const suspects = new Map<Chunk, Suspect>();
    for (const item of this.#held) {
      const chunk = 'route' in item && item.route.chunk;
      if (!chunk) continue;
      const { route, message } = item;
      if (!suspects.has(chunk) && !this.#mayBeMove(route, message)) continue;
      const suspect = suspects.get(chunk) ?? { chunk, deletes: [], writesRows: false, writesBatches: false };
      suspects.set(chunk, suspect);
      if (route.kind === 'batches') suspect.writesBatches ||= message.tag === 'insert';
      else if (message.tag !== 'delete') suspect.writesRows = true;
      else suspect.deletes[Math.min(suspect.deletes.length, 1)] = { relation: route.relation, message };
    }
    return [...suspects.values()];
  }

  #drop(chunk: Chunk, move: Move | undefined): void {
    if (!move) return;
    this.#held = this.#held.filter((item) => {
      const wasMoved = 'route' in item && item.route.chunk === chunk && explains(move, item);
      if (wasMoved) this.#onMoved(item);
      return !wasMoved;
    });
  }
}
