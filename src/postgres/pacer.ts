/** More than this is not taken in one turn of the event loop, as a sink's answer would wait behind it. */
const TURN_BYTES = 64 * 1024;
/** A turn that brings less has emptied the socket. Under TLS a full read is 16 KiB. */
const SHORT_TURN_BYTES = 8 * 1024;

export const REST_MS = 2;
/** What must have come since the last rest for each millisecond of a longer one, in case the buffers are small. */
const BYTES_PER_REST_MS = 10_000;

/**
 * Says when not to read a socket. The walsender makes one send for each message, and a reader that wakes for each slows
 * both down, so an emptied socket rests while the kernel gathers more. It counts whole turns of the event loop, because
 * TLS hands one read over message by message.
 */
export class Pacer {
  isHolding = false;
  readonly #longestRestMs: () => number;
  readonly #onChange: () => void;
  #turnBytes = 0;
  #bytesSinceRest = 0;

  constructor(longestRestMs: () => number, onChange: () => void) {
    this.#longestRestMs = longestRestMs;
    this.#onChange = onChange;
  }

  heard(bytes: number): void {
    if (this.#turnBytes === 0) setImmediate(() => this.#endTurn());
    this.#turnBytes += bytes;
    this.#bytesSinceRest += bytes;
    if (this.#turnBytes >= TURN_BYTES) this.#hold(true);
  }

  #endTurn(): void {
    const earnedMs = Math.max(REST_MS, Math.floor(this.#bytesSinceRest / BYTES_PER_REST_MS));
    const restMs = this.#turnBytes < SHORT_TURN_BYTES ? Math.min(earnedMs, this.#longestRestMs()) : 0;
    this.#turnBytes = 0;
    this.#hold(restMs > 0);
    if (restMs === 0) return;
    this.#bytesSinceRest = 0;
    setTimeout(() => this.#hold(false), restMs);
  }

  #hold(isHolding: boolean): void {
    if (isHolding === this.isHolding) return;
    this.isHolding = isHolding;
    this.#onChange();
  }
}
