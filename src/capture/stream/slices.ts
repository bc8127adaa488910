import type { CatalogCache, Chunk } from '../../catalog/cache.ts';
import type { CatalogEvent } from '../../catalog/catalog-rows.ts';
import { covers, overlaps, type Span } from '../../catalog/time.ts';

type Slice = Extract<CatalogEvent, { about: 'slice' }>;

/** A dimension slice that was written for no new chunk, as a merge or a split does. */
interface Reshape {
  slice: Slice;
  /** The chunks that it has not absorbed: its own, and later ones. Null until its own have been looked for. */
  spares: Set<Chunk> | null;
}

/**
 * Follows each chunk's span through the merges and splits in the stream. The live catalog cannot tell it for a chunk
 * that was dropped soon after.
 */
export class ChunkSlices {
  readonly #cache: CatalogCache;
  readonly #spans = new WeakMap<Chunk, Span>();
  readonly #onSplit: (chunk: Chunk, part: Chunk) => void;
  #reshapes: Reshape[] = [];
  /** The latest new chunk, until its slice has come. */
  #unsliced: Chunk | null = null;

  constructor(cache: CatalogCache, onSplit: (chunk: Chunk, part: Chunk) => void) {
    this.#onSplit = onSplit;
    this.#cache = cache;
  }

  /** As of the stream's position. */
  spanOf(chunk: Chunk): Span | null {
    return this.#spans.get(chunk) ?? chunk.span;
  }

  written(slice: Slice): void {
    const chunk = this.#unsliced;
    if (chunk?.id === slice.chunk && chunk.source.timeDimension === slice.dimension) this.#begin(chunk, slice);
    else this.#reshapes.push({ slice, spares: null });
  }

  /** A slice that names its chunk is written after the chunk's row, and any other before it. */
  created(chunk: Chunk): void {
    const own = this.#reshapes.findLast(({ slice }) => slice.dimension === chunk.source.timeDimension);
    this.#spans.delete(chunk);
    this.#unsliced = chunk;
    if (own && !own.spares && (own.slice.chunk ?? chunk.id) === chunk.id) {
      this.#reshapes = this.#reshapes.filter((reshape) => reshape !== own);
      this.#begin(chunk, own.slice);
    }
    this.#apply();
    for (const { spares } of this.#reshapes) spares?.add(chunk);
  }

  removed(chunk: Chunk): void {
    this.#apply();
    chunk.isRemoved = true;
  }

  /** A merge leaves a slice that covers the chunks it removed. Null if there was none; `into` is the chunk that is left. */
  mergeOf(chunk: Chunk): { into: Chunk | undefined } | null {
    this.#apply();
    const span = this.spanOf(chunk);
    const merge = this.#reshapes.find(
      ({ slice, spares }) =>
        slice.dimension === chunk.source.timeDimension && !spares?.has(chunk) && (!span || covers(slice.span, span)),
    );
    return merge ? { into: [...(merge.spares ?? [])][0] } : null;
  }

  /** What has been written so far explains no later removal. */
  settle(): void {
    this.#apply();
    this.#reshapes = [];
    this.#unsliced = null;
  }

  /** A split shortens a chunk, and then makes the one that takes the rest. */
  #begin(chunk: Chunk, { span, dimension }: Slice): void {
    this.#apply();
    this.#unsliced = null;
    chunk.span ??= span;
    this.#spans.set(chunk, span);
    const cut = this.#reshapes.findLast(({ slice }) => slice.dimension === dimension);
    const [parent] = cut?.slice.span.end === span.start ? (cut.spares ?? []) : [];
    if (parent && parent !== chunk) this.#onSplit(parent, chunk);
  }

  #apply(): void {
    for (const reshape of this.#reshapes) {
      if (reshape.spares) continue;
      reshape.spares = new Set(this.#chunksOf(reshape.slice));
      for (const chunk of reshape.spares) this.#spans.set(chunk, reshape.slice.span);
    }
  }

  /** Where a slice does not name its chunk, that is the first one which it overlaps. */
  #chunksOf(slice: Slice): Chunk[] {
    const source = [...this.#cache.sources.values()].find(({ timeDimension }) => timeDimension === slice.dimension);
    if (!source) return [];
    if (slice.chunk !== null) return [this.#cache.chunks.get(slice.chunk) ?? []].flat();
    if (source.dimensions.length > 1) return [];
    const overlapped = [...source.chunks].flatMap((chunk) => {
      const span = this.spanOf(chunk);
      return span && !chunk.isRemoved && overlaps(span, slice.span) ? [{ chunk, start: span.start }] : [];
    });
    const first = overlapped.reduce((least, { start }) => (start < least ? start : least), slice.span.end);
    return overlapped.filter(({ start }) => start === first).map(({ chunk }) => chunk);
  }
}
