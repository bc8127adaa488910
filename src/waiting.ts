import { setTimeout as sleep } from 'node:timers/promises';

/** Something that happens once, and can be waited for. */
export class Latch {
  isOpen = false;
  readonly opened: Promise<void>;
  #resolve = () => {};

  constructor() {
    this.opened = new Promise((resolve) => {
      this.#resolve = resolve;
    });
  }

  open(): void {
    this.isOpen = true;
    this.#resolve();
  }
}

/** Runs one piece of work after another, whether or not the one before has failed. */
export class SerialQueue {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }
}

/** Settles as `promise` does, or rejects with the signal's reason. It leaves no listener behind. */
export function unlessAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Resolves to whether `promise` was fulfilled in time. */
export async function within(ms: number, promise: Promise<unknown>): Promise<boolean> {
  const timer = new AbortController();
  try {
    return await Promise.race([promise.then(() => true), sleep(ms, false, { signal: timer.signal })]);
  } catch {
    return false;
  } finally {
    timer.abort();
  }
}

/** A pause in a loop that can be cut short. A call of `wake` while nobody waits cuts the next pause short. */
export class WakeableTimer {
  #isWoken = false;
  #onWake: (() => void) | null = null;

  wake(): void {
    this.#isWoken = true;
    this.#onWake?.();
  }

  async pause(ms: number, signal: AbortSignal): Promise<void> {
    if (!this.#isWoken && !signal.aborted) {
      await new Promise<void>((resolve) => {
        const wake = () => {
          clearTimeout(timer);
          signal.removeEventListener('abort', wake);
          this.#onWake = null;
          resolve();
        };
        const timer = setTimeout(wake, ms);
        signal.addEventListener('abort', wake);
        this.#onWake = wake;
      });
    }
    this.#isWoken = false;
  }
}

const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 5000;

/** The wait before the `attempt`th retry, with jitter so that instances do not return all at once. */
export const backoffMs = (attempt: number): number =>
  Math.min(FIRST_RETRY_MS * 2 ** (attempt - 1), LONGEST_RETRY_MS) * (0.75 + Math.random() / 4);
