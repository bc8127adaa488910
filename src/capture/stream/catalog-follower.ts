import type { CatalogEvent } from '../../catalog/catalog-rows.ts';
import { type Chunk, type Directory, newSource, type Source } from '../../catalog/directory.ts';
import { CHUNK_STATUS } from '../../catalog/inventory.ts';
import { covers } from '../../catalog/time.ts';
import type { ChunkChange } from '../../change/change.ts';
import type { Markers, Move } from './moves.ts';

/** What the catalog's rows say has happened, with the id and position of the row that said so. */
export type Happening = { id: string; lsn: bigint } & (
  | { op: ChunkChange['op']; chunk: Chunk }
  | { op: 'truncate'; source: Source }
  /** A chunk was truncated by its own name. */
  | { op: 'emptied'; chunk: Chunk }
);

export interface Listener {
  /** A relation has appeared that may have to be published. */
  onNewRelation(): void;
  onMove(chunk: Chunk, move: Move): void;
}

type Slice = Extract<CatalogEvent, { about: 'slice' }>;
type ChunkRow = Extract<CatalogEvent, { about: 'chunk' }>;

/** What is remembered until a transaction ends. */
class Recent {
  readonly created = new Set<Chunk>();
  readonly restated = new Set<Chunk>();
  /** The chunks that a TRUNCATE of their table has listed. */
  readonly truncated = new Set<Chunk>();
  /** Slices that no new chunk has taken. */
  slices: Slice[] = [];
  /** A relation for batches has been made, and no chunk has been seen to take it yet. */
  storageMade = false;
  /** The chunks that took one. */
  readonly stored = new Set<Chunk>();
}

/** Applies the catalog's changes in the stream to the directory, and tells what they mean. */
export class CatalogFollower {
  /** Taken before the next change, because the catalog rows right after a drop can show that it was a merge. */
  happenings: Happening[] = [];
  readonly #directory: Directory;
  readonly #markers: Markers;
  readonly #markersOn: boolean;
  readonly #listener: Listener;
  #recent: Recent | null = null;

  constructor(directory: Directory, markers: Markers, markersOn: boolean, listener: Listener) {
    this.#directory = directory;
    this.#markers = markers;
    this.#markersOn = markersOn;
    this.#listener = listener;
  }

  apply(event: CatalogEvent, at: { id: string; lsn: bigint }, commitLsn: bigint): void {
    this.#recent ??= new Recent();
    const recent = this.#recent;
    switch (event.about) {
      case 'hypertable':
      case 'aggregate':
        this.#rename(event, commitLsn);
        break;
      case 'chunk':
        this.#chunk(event, at, recent);
        break;
      case 'chunk_removed':
        this.#removed(this.#directory.chunks.get(event.id), at, recent);
        break;
      case 'slice': {
        const chunk = this.#directory.chunks.get(event.chunk ?? 0);
        if (chunk && !chunk.live && event.dimension === chunk.source.timeDimension) chunk.span = event.span;
        if (!chunk || !recent.created.has(chunk)) recent.slices.push(event);
        break;
      }
      case 'storage': {
        const chunk = event.chunk && this.#directory.chunkOf(event.chunk);
        if (!chunk || !event.compressed || event.op === 'delete') break;
        this.#directory.alias(chunk, event.compressed);
        this.#listener.onNewRelation();
        // The batches were written anew into another relation.
        if (event.op === 'update' && !recent.storageMade) this.#listener.onMove(chunk, 'compressed');
        else recent.storageMade = true;
      }
    }
  }

  /** Takes a TRUNCATE of a table's root and these chunks. Returns whether it removed the table's rows. */
  truncated(source: Source, chunks: readonly Chunk[]): boolean {
    this.#recent ??= new Recent();
    const { created, truncated } = this.#recent;
    // `create_hypertable` truncates the root alone after it has moved its rows into chunks.
    if (chunks.length === 0 && [...created].some((chunk) => chunk.source === source && !truncated.has(chunk)))
      return false;
    for (const chunk of source.chunks) truncated.add(chunk);
    return true;
  }

  /** Takes a TRUNCATE of a chunk without its root. */
  emptied(chunk: Chunk | null, at: { id: string; lsn: bigint }): void {
    if (chunk) this.happenings.push({ op: 'emptied', chunk, ...at });
  }

  take(): Happening[] {
    const slices = this.#recent?.slices ?? [];
    const wasMerged = ({ source, span }: Chunk) =>
      slices.some((slice) => slice.dimension === source.timeDimension && (!span || covers(slice.span, span)));
    const taken = this.happenings.filter(
      (happening) => happening.op !== 'chunk_dropped' || !wasMerged(happening.chunk),
    );
    this.happenings = [];
    if (this.#recent) this.#recent.slices = [];
    return taken;
  }

  endTransaction(): void {
    this.#recent = null;
  }

  #rename(event: Extract<CatalogEvent, { about: 'hypertable' | 'aggregate' }>, commitLsn: bigint): void {
    const directory = this.#directory;
    if (event.about === 'hypertable' && event.hidden) return;
    const source = directory.sources.get(event.id) ?? directory.addSource(newSource(event.id, event.about, event.name));
    if (event.about === 'hypertable') {
      source.chunkPrefix = { schema: event.chunkSchema, name: event.chunkPrefix };
      if (source.kind === 'aggregate') {
        source.materialization = event.name;
        return;
      }
    } else if (source.kind !== 'aggregate') {
      const { schema, name } = source.names.latest;
      Object.assign(source, { kind: 'aggregate', materialization: { schema, name } });
    }
    if (source.names.streamed(event.name, commitLsn)) directory.revision++;
    this.#listener.onNewRelation();
  }

  #chunk(event: ChunkRow, at: { id: string; lsn: bigint }, recent: Recent): void {
    const source = this.#directory.sources.get(event.hypertable);
    // Before 2.29 the batches are in a chunk of a hidden hypertable.
    if (!source) {
      recent.storageMade ||= event.created;
      return;
    }
    const chunk = event.name
      ? this.#directory.addChunk(source, event.id, event.name)
      : this.#directory.chunks.get(event.id);
    if (!chunk) return;
    const before = chunk.status;
    chunk.status = event.status;
    if (event.created) this.#created(chunk, recent);
    else if (event.status & CHUNK_STATUS.compressed) this.#compressed(chunk, before, at, recent);
    else if (event.status === 0) {
      const marked = this.#markers.decompression > 0 && this.#markers.compression === 0;
      if (!this.#markersOn) this.#listener.onMove(chunk, 'decompressed');
      // The status before is only known for certain once the stream has set it.
      const isNews = before !== 0 || (marked && !recent.restated.has(chunk));
      if (isNews && (marked || !this.#markersOn)) this.happenings.push({ op: 'decompression', chunk, ...at });
    }
    recent.restated.add(chunk);
  }

  #created(chunk: Chunk, recent: Recent): void {
    recent.created.add(chunk);
    recent.truncated.delete(chunk);
    const own = recent.slices.findLast(({ dimension }) => dimension === chunk.source.timeDimension);
    if (own && (own.chunk ?? chunk.id) === chunk.id) {
      chunk.span ??= own.span;
      recent.slices = recent.slices.filter((slice) => slice !== own);
    }
    this.#directory.revision++;
    this.#listener.onNewRelation();
  }

  #compressed(chunk: Chunk, before: number, at: { id: string; lsn: bigint }, recent: Recent): void {
    const isFirst = recent.storageMade || !(before & CHUNK_STATUS.compressed);
    if (recent.storageMade) recent.stored.add(chunk);
    recent.storageMade = false;
    const marked = this.#markers.compression > 0;
    // Direct compress also makes a chunk's storage, but what it writes there is new.
    const isDirect = this.#markersOn ? recent.stored.has(chunk) : recent.created.has(chunk);
    const isMove = !marked && chunk.status === CHUNK_STATUS.compressed && !isDirect;
    if (isMove) this.#listener.onMove(chunk, 'compressed');
    if (isFirst && (marked || (isMove && !this.#markersOn))) this.happenings.push({ op: 'compression', chunk, ...at });
  }

  #removed(chunk: Chunk | undefined, at: { id: string; lsn: bigint }, recent: Recent): void {
    if (chunk) chunk.live = false;
    if (!chunk || recent.truncated.has(chunk)) return;
    const { source } = chunk;
    const emptied = this.happenings.find((happening) => happening.op === 'emptied' && happening.chunk === chunk);
    if (!emptied) {
      this.happenings.push({ op: 'chunk_dropped', chunk, ...at });
      return;
    }
    // Only a TRUNCATE of the table both empties a chunk and removes it. The root was not published yet.
    for (const other of source.chunks) recent.truncated.add(other);
    this.happenings = this.happenings.flatMap((happening): Happening[] => {
      if (happening === emptied) return [{ op: 'truncate', source, id: emptied.id, lsn: emptied.lsn }];
      return happening.op === 'emptied' && happening.chunk.source === source ? [] : [happening];
    });
  }
}
