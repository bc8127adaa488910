import { setTimeout as sleep } from 'node:timers/promises';

const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 5000;
const QUIET_MS = 60_000;

/** Resolves early when the signal aborts. */
export const pause = (ms: number, signal: AbortSignal): Promise<void> =>
  sleep(ms, undefined, { signal }).catch(() => {});

/** Delays that double, and start afresh after a minute without a failure. */
export class Backoff {
  #delayMs = 0;
  #lastFailureMs = Number.NEGATIVE_INFINITY;

  wait(signal: AbortSignal): Promise<void> {
    const isNew = performance.now() - this.#lastFailureMs > QUIET_MS;
    this.#delayMs = isNew ? FIRST_DELAY_MS : Math.min(2 * this.#delayMs, LONGEST_DELAY_MS);
    this.#lastFailureMs = performance.now();
    return pause(this.#delayMs, signal);
  }
}
