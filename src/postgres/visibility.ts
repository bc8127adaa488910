/** Whether transaction `a` was numbered before `b`. Both are 32-bit ids, which wrap around. */
export const precedes = (a: number, b: number): boolean => ((a - b) | 0) < 0;

/** Which committed transactions an MVCC snapshot sees. */
export class Visibility {
  /** No transaction older than this was running. */
  readonly horizon: number;
  readonly #next: number;
  readonly #running: ReadonlySet<number>;

  /** `text` is what `pg_current_snapshot()` prints. */
  constructor(text: string) {
    const [oldest = '0', next = '0', running = ''] = text.split(':');
    const xid = (wide: string) => Number(BigInt(wide) & 0xffffffffn);
    this.horizon = xid(oldest);
    this.#next = xid(next);
    this.#running = new Set(running.split(',').filter(Boolean).map(xid));
  }

  sees(xid: number): boolean {
    return precedes(xid, this.#next) && !this.#running.has(xid);
  }
}
