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
import { cancelling, fits, type HeldRow, isBatch, type RowsOf, runsOf, trimmed } from './runs.ts';

const MAX_HELD_BYTES = 32 * 2 ** 20;

/** With what the objects around its bytes take. */
const sizeOf = (tuple: Tuple | null) => (tuple ? 400 + 8 * tuple.length + tuple.page.bytes.length : 0);

export interface WindowOptions extends UnmarkedOptions {
  config: Config;
}

export interface WindowListener {
  /** Takes changes that are left out because they were one move. */
  onMoved(rows: readonly HeldRow[], move: Move): void;
  rowsOf: RowsOf;
}

/**
 * Where no markers bracket a move, only the change of the chunk's status after it shows what it was. So from the first
 * change that could be a move, the rest of the transaction is held back until that shows or the window is full.
 */
export class TransactionWindow<Other> {
  readonly #options: WindowOptions;
  readonly #unmarked: UnmarkedMoves;
  readonly #listener: WindowListener;
  readonly #limits: Config['postgresql']['transaction']['window'];
  readonly #markersOn: boolean;
  #held: (HeldRow | { other: Other })[] = [];
  #bytes = 0;
  /** The catalog has announced a move, and its batches follow. */
  #filling: { chunk: Chunk; move: Move } | null = null;
  #openedAtMs = 0;
  /** What the live catalog said when the window was full; it holds until the chunk's status changes in the stream. */
  readonly #verdicts = new Map<Chunk, Move | undefined>();

  constructor(options: WindowOptions, listener: WindowListener) {
    const { server, config } = options;
    this.#options = options;
    this.#unmarked = new UnmarkedMoves(options);
    this.#listener = listener;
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
    const { chunk } = row.route;
    if (chunk !== this.#filling?.chunk || !isBatch(row, 'insert')) this.#filling = null;
    const move = this.#filling?.move ?? this.#verdicts.get(chunk as Chunk);
    if (move && fits(move, row)) {
      this.#listener.onMoved([row], move);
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

  /** The catalog's rows in the stream have shown that the latest changes to a chunk were a move, or with null were not. */
  moved(chunk: Chunk, move: Move | null): void {
    this.#verdicts.delete(chunk);
    this.#filling = null;
    if (!move || !this.isOpen) return;
    const rows = this.#rows;
    const run = runsOf(rows, chunk, move).at(-1) ?? [];
    if (run.at(-1) === rows.at(-1)) this.#drop(trimmed(run, move), move);
  }

  /** The batches that come next are those of a move. */
  expect(chunk: Chunk, move: Move): void {
    this.#filling = { chunk, move };
  }

  /** Gives what is left of the held changes, once the live catalog has been asked where the stream cannot tell. */
  async release(
    transaction: Transaction,
    markers: Markers,
    atCommit: boolean,
  ): Promise<(HeldRow | { other: Other })[]> {
    if (await this.#dropCancelling()) {
      // The end of a long move may yet cancel the rest.
      if (!atCommit && !this.isFull) return [];
    }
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
      const isProven = this.#unmarked.isProven(suspect);
      const move = isProven ? 'compressed' : moves.get(suspect.chunk);
      if (!move) continue;
      const runs = runsOf(this.#rows, suspect.chunk, move);
      const writing = runs.filter((run) => run.some((row) => isBatch(row, 'insert')));
      if (!atCommit) this.#verdicts.set(suspect.chunk, move);
      for (const run of isProven ? writing : (writing.length > 0 ? writing : runs).slice(-1))
        this.#drop(atCommit ? trimmed(run, move) : run, move);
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

  get #rows(): HeldRow[] {
    return this.#held.filter((item) => 'route' in item);
  }

  #mayBeMove({ kind, chunk }: Route, { tag }: RowMessage): boolean {
    if (kind === 'batches') return true;
    if (!chunk || !this.#limits.enabled) return false;
    const compressible = this.#options.poller.view.selected.get(chunk.source.oid)?.hypertable?.compressible;
    if (this.#markersOn) return tag === 'delete' && (chunk.status !== 0 || compressible === true);
    // Compression may have been turned off since, which takes a decompression first.
    const mayHaveBatches = compressible !== false || chunk.status !== 0 || this.#options.counts.of(chunk) !== undefined;
    return tag !== 'update' && mayHaveBatches;
  }

  #suspects(): Suspect[] {
    const suspects = new Map<Chunk, Suspect>();
    for (const { route, message } of this.#rows) {
      const { chunk } = route;
      if (!chunk) continue;
      if (!suspects.has(chunk) && !this.#mayBeMove(route, message)) continue;
      const suspect = suspects.get(chunk) ?? { chunk, deletes: [], writesRows: false, writesBatches: false };
      suspects.set(chunk, suspect);
      if (route.kind === 'batches') suspect.writesBatches ||= message.tag === 'insert';
      else if (message.tag !== 'delete') suspect.writesRows = true;
      else suspect.deletes[Math.min(suspect.deletes.length, 1)] = { relation: route.relation, message };
    }
    return [...suspects.values()];
  }

  /** Resolves to whether any changes cancelled each other out. */
  async #dropCancelling(): Promise<boolean> {
    const { length } = this.#held;
    const suspects = this.#suspects().filter((suspect) => suspect.writesBatches && !this.#unmarked.isProven(suspect));
    for (const run of suspects.flatMap(({ chunk }) => runsOf(this.#rows, chunk, 'compressed')))
      this.#drop(await cancelling(run, this.#listener.rowsOf), 'rewritten');
    return this.#held.length < length;
  }

  #drop(rows: readonly HeldRow[], move: Move): void {
    if (rows.length === 0) return;
    const dropped = new Set<unknown>(rows);
    this.#held = this.#held.filter((item) => !dropped.has(item));
    for (const { message } of rows) this.#bytes -= sizeOf(message.before) + sizeOf(message.after);
    this.#listener.onMoved(rows, move);
  }
}
