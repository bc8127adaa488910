const INITIAL_BYTES = 64 * 1024;
/** One huge event must not hold its memory for ever. */
const KEPT_BYTES = 8 * 1024 * 1024;

/** Collects a batch's bytes in memory that is used again, as fresh memory costs more than filling it. */
export class TextBuffer {
  #bytes = Buffer.allocUnsafe(INITIAL_BYTES);
  #length = 0;

  append(part: string | Uint8Array): void {
    if (typeof part === 'string') {
      // Three bytes for each UTF-16 unit always suffice, and save measuring a string of ordinary size.
      this.#reserve(part.length < INITIAL_BYTES ? part.length * 3 : Buffer.byteLength(part));
      this.#length += this.#bytes.write(part, this.#length);
    } else {
      this.#reserve(part.length);
      this.#bytes.set(part, this.#length);
      this.#length += part.length;
    }
  }

  appendByte(byte: number): void {
    this.#reserve(1);
    this.#bytes[this.#length++] = byte;
  }

  /** Empties the buffer. The result is valid until the next append. */
  take(): Buffer {
    const taken = this.#bytes.subarray(0, this.#length);
    this.#length = 0;
    if (this.#bytes.length > KEPT_BYTES) this.#bytes = Buffer.allocUnsafe(INITIAL_BYTES);
    return taken;
  }

  #reserve(bytes: number): void {
    if (this.#length + bytes <= this.#bytes.length) return;
    const larger = Buffer.allocUnsafe(Math.max(this.#length + bytes + INITIAL_BYTES, this.#bytes.length * 2));
    this.#bytes.copy(larger, 0, 0, this.#length);
    this.#bytes = larger;
  }
}
