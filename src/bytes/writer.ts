import { Page, Utf8 } from './page.ts';

const INITIAL_BYTES = 64 * 1024;
/** One huge event must not hold its memory for ever. */
const KEPT_BYTES = 16 * 1024 * 1024;
/** Up to here a loop is quicker than a call into Node.js. */
const SHORT_TEXT = 32;

const newPage = (bytes: number) => new Page(Buffer.allocUnsafeSlow(bytes));

export class PieceTooLongError extends RangeError {}

/** Writes something for a range of `from` into `to`. Returns where that ends, or -1 to give up. */
export type Convert = (from: DataView, start: number, end: number, to: DataView, at: number) => number;

/** Text that many events share, converted once. */
export const fragment = (...parts: (string | number | bigint | null)[]): Uint8Array =>
  Buffer.from(parts.map(String).join(''));

/**
 * Builds one piece after another in memory that is used again, as fresh memory costs more than filling it.
 * A piece stays valid until `rewind` goes back before it.
 */
export class ByteWriter {
  readonly #maxPieceBytes: number;
  #page = newPage(INITIAL_BYTES);
  #bytes = this.#page.bytes;
  /** Writing up to here needs no check. */
  #limit = 0;
  /** Where the unfinished piece starts and ends. */
  #start = 0;
  #at = 0;
  /** What lies in the pages that were outgrown. */
  #earlier = 0;

  constructor(maxPieceBytes = Number.POSITIVE_INFINITY) {
    this.#maxPieceBytes = maxPieceBytes;
  }

  /** The bytes of all finished pieces. */
  get size(): number {
    return this.#earlier + this.#start;
  }

  byte(value: number): void {
    const at = this.#claim(1);
    this.#bytes[at] = value;
  }

  bytes(bytes: Uint8Array): void {
    const at = this.#claim(bytes.length);
    this.#bytes.set(bytes, at);
  }

  range(page: Page, start: number, end: number): void {
    const at = this.#claim(end - start);
    page.copy(start, end, this.#page, at);
  }

  /** Has `convert` write at most `mostBytes` for a range. Returns false, having written nothing, if it gives up. */
  converted({ view }: Page, start: number, end: number, mostBytes: number, convert: Convert): boolean {
    const at = this.#claim(mostBytes);
    const reached = convert(view, start, end, this.#page.view, at);
    this.#at = Math.max(at, reached);
    return reached >= 0;
  }

  text(text: string): void {
    if (text.length <= SHORT_TEXT && this.#ascii(text)) return;
    // Three bytes for each UTF-16 unit always suffice, and save measuring the string.
    if (this.#at + text.length * 3 > this.#limit) this.#makeRoom(Buffer.byteLength(text));
    this.#at += this.#bytes.write(text, this.#at);
  }

  append(part: string | Uint8Array | Utf8): void {
    if (part instanceof Utf8) this.range(part.page, part.start, part.end);
    else if (typeof part === 'string') this.text(part);
    else this.bytes(part);
  }

  /** Finishes the piece. */
  take(): Utf8 {
    const piece = new Utf8(this.#page, this.#start, this.#at);
    this.#start = this.#at;
    return piece;
  }

  /** Finishes the piece and goes back to the beginning, so the result is valid until the next write. */
  drain(): Buffer {
    const bytes = this.take().toBuffer();
    this.rewind();
    return bytes;
  }

  /** Gives up all that was written since `size` had this value. */
  rewind(size = 0): void {
    this.#earlier = Math.min(this.#earlier, size);
    this.#at = size - this.#earlier;
    this.#start = this.#at;
    if (this.#at === 0 && this.#bytes.length > KEPT_BYTES) this.#turnTo(newPage(INITIAL_BYTES));
    this.#limit = 0;
  }

  /** Returns false, having written nothing, at the first character that is not ASCII. */
  #ascii(text: string): boolean {
    const { length } = text;
    const at = this.#claim(length);
    const bytes = this.#bytes;
    let bits = 0;
    for (let index = 0; index < length; index++) {
      const unit = text.charCodeAt(index);
      bytes[at + index] = unit;
      bits |= unit;
    }
    if (bits >= 0x80) this.#at = at;
    return bits < 0x80;
  }

  /** May turn to another page, so it comes before any look at the current one. */
  #claim(length: number): number {
    if (this.#at + length > this.#limit) this.#makeRoom(length);
    const at = this.#at;
    this.#at = at + length;
    return at;
  }

  #makeRoom(more: number): void {
    const needed = this.#at - this.#start + more;
    if (needed > this.#maxPieceBytes) throw new PieceTooLongError(`over ${this.#maxPieceBytes} bytes`);
    if (this.#start + needed > this.#bytes.length) {
      const page = newPage(Math.max(Math.ceil(needed * 1.5), Math.min(this.#bytes.length * 2, KEPT_BYTES)));
      this.#page.copy(this.#start, this.#at, page, 0);
      this.#earlier += this.#start;
      this.#at -= this.#start;
      this.#start = 0;
      this.#turnTo(page);
    }
    this.#limit = Math.min(this.#bytes.length, this.#start + this.#maxPieceBytes);
  }

  #turnTo(page: Page): void {
    this.#page = page;
    this.#bytes = page.bytes;
  }
}
