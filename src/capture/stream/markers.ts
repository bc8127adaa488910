/** TimescaleDB writes these as logical messages: https://github.com/timescale/timescaledb/blob/2.29.2/tsl/src/compression/wal_utils.h */
const MARKER = /^::timescaledb-(compression|decompression)-(start|end)$/;

/** The markers that are open in a transaction. They nest. */
export class Markers {
  compression = 0;
  decompression = 0;
  /** Whether the transaction has had any. */
  seen = false;

  /** Returns whether the prefix is a marker's. */
  take(prefix: string): boolean {
    const [, kind, edge] = MARKER.exec(prefix) ?? [];
    if (kind !== 'compression' && kind !== 'decompression') return false;
    this[kind] = Math.max(0, this[kind] + (edge === 'start' ? 1 : -1));
    this.seen = true;
    return true;
  }

  reset(): void {
    this.compression = 0;
    this.decompression = 0;
    this.seen = false;
  }
}
