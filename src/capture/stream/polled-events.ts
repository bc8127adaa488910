import type { CatalogDiff, Chunk } from '../../catalog/cache.ts';
import { CHUNK_STATUS, type LiveChunk, splitParent } from '../../catalog/inventory.ts';
import { covers, overlaps } from '../../catalog/time.ts';
import type { PolledEvent } from '../../state/stored-catalog.ts';
import type { CatalogView } from '../publications/poller.ts';

/** Chunk events that polling found because the catalog is not in the stream. Each is kept until it is confirmed. */
export class PolledEvents {
  all: PolledEvent[];
  /** Grows with each change to `all`. */
  revision = 0;
  #sent = 0;
  readonly #truncated = new WeakSet<Chunk>();

  constructor(stored: readonly PolledEvent[]) {
    this.all = [...stored];
  }

  /** `at` must lie beyond what the stream has passed. Returns whether there was any. */
  add(
    view: CatalogView,
    { removed, statusChanged, widened }: CatalogDiff,
    at: bigint,
    wanted: (op: PolledEvent['op']) => boolean,
  ): boolean {
    if (view.membership.catalogStreamed) return false;
    const wasMerged = ({ source, span }: Chunk) =>
      widened.some(({ chunk }) => chunk.source === source && chunk.span && span && covers(chunk.span, span));
    // A published chunk in its place may have rows that were sent already, and so may one that was split off it.
    const isShared = ({ source, span }: Chunk) => {
      const table = view.selected.get(source.oid);
      const holdsSentRows = (other: LiveChunk) =>
        [other, table && splitParent(table, other)].some((chunk) => chunk && view.membership.placeOf(chunk));
      return table?.chunks.some((other) => span && overlaps(other.span, span) && holdsSentRows(other));
    };
    const dropped = removed.filter((chunk) => chunk.span && !wasMerged(chunk));
    const flipped = statusChanged.filter(({ chunk, before }) => (chunk.status ^ before) & CHUNK_STATUS.compressed);
    const latest = this.all.at(-1)?.at ?? 0n;
    const observe = (op: PolledEvent['op'], { source, id, name, span }: Chunk): PolledEvent => ({
      at: at > latest ? at : latest + 1n,
      op,
      source: source.id,
      id,
      chunk: name,
      span,
    });
    const added = [
      ...dropped.map((chunk) => ({
        ...observe('chunk_dropped', chunk),
        ...(isShared(chunk) && { isShared: true }),
        ...(this.#truncated.has(chunk) && { isVoid: true }),
      })),
      ...flipped.map(({ chunk }) => observe(chunk.status === 0 ? 'decompression' : 'compression', chunk)),
    ].filter(({ op }) => wanted(op));
    if (added.length === 0) return false;
    this.all = [...this.all, ...added.sort((a, b) => a.id - b.id)];
    this.revision++;
    return true;
  }

  /** A TRUNCATE removes chunks too, and has an event of its own. */
  truncated(chunks: readonly Chunk[]): void {
    for (const chunk of chunks) this.#truncated.add(chunk);
    this.#setVoid(chunks, true);
  }

  /** Takes a change to a chunk. One that a TRUNCATE has reached by CASCADE stays, and can be filled and dropped later. */
  written(chunk: Chunk): void {
    if (this.#truncated.delete(chunk)) this.#setVoid([chunk], undefined);
  }

  #setVoid(chunks: readonly Chunk[], isVoid: true | undefined): void {
    const ids = new Set(chunks.map(({ id }) => id));
    this.all = this.all.map((event, index) =>
      index >= this.#sent && event.op === 'chunk_dropped' && ids.has(event.id) ? { ...event, isVoid } : event,
    );
    this.revision++;
  }

  hasDue(position: bigint): boolean {
    return this.#sent < this.all.length && (this.all[this.#sent] as PolledEvent).at <= position;
  }

  *due(position: bigint): Iterable<PolledEvent> {
    while (this.hasDue(position)) {
      const event = this.all[this.#sent++] as PolledEvent;
      if (!event.isVoid) yield event;
    }
  }

  prune(confirmed: bigint): void {
    const passed = this.all.slice(0, this.#sent).filter(({ at }) => at <= confirmed).length;
    if (passed === 0) return;
    this.all = this.all.slice(passed);
    this.#sent -= passed;
    this.revision++;
  }
}
