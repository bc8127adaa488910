import type { Chunk } from '../../catalog/cache.ts';
import type { LogicalMessage, RowMessage } from '../../postgres/pgoutput.ts';

/** TimescaleDB writes these as logical messages: https://github.com/timescale/timescaledb/blob/2.29.2/tsl/src/compression/wal_utils.h */
const MARKER = /^::timescaledb-(compression|decompression)-(start|end)$/;

export const isMarker = ({ prefix, content }: LogicalMessage): boolean => MARKER.test(prefix) && content.length === 0;

/**
 * The markers that are open in a transaction. They nest. Any role can write one, so they excuse only the changes that
 * a move makes, and the count of the chunk's batches has to bear those out.
 */
export class Markers {
  compression = 0;
  decompression = 0;
  /** Whether the transaction has had any. */
  seen = false;
  hasCompressed = false;
  /** The chunks whose rows were taken for moves since no marker was last open. TimescaleDB closes each that it opens. */
  readonly excused = new Set<Chunk>();
  #hasRows = false;

  get isOpen(): boolean {
    return this.compression + this.decompression > 0;
  }

  /** Returns whether it ends a decompression that had no row. */
  take({ prefix }: LogicalMessage): boolean {
    const [, kind, edge] = MARKER.exec(prefix) as unknown as [string, 'compression' | 'decompression', string];
    this[kind] = Math.max(0, this[kind] + (edge === 'start' ? 1 : -1));
    this.seen = true;
    if (!this.isOpen) this.excused.clear();
    this.hasCompressed ||= kind === 'compression';
    if (kind === 'compression') return false;
    if (edge === 'start') this.#hasRows = false;
    return edge === 'end' && !this.#hasRows;
  }

  /** By how much a change to a chunk's uncompressed rows changes the rows in its batches. Zero if no move makes it. */
  moves({ tag }: RowMessage): number {
    if (this.decompression === 0) return tag === 'delete' ? 1 : 0;
    this.#hasRows ||= tag === 'insert';
    return tag === 'insert' ? -1 : 0;
  }

  reset(): void {
    this.compression = 0;
    this.decompression = 0;
    if (this.seen) this.excused.clear();
    this.seen = false;
    this.hasCompressed = false;
  }
}
