/** Bytes with the views that are needed to read them quickly, made once for all that lies in them. */
export class Page {
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly #memory: ArrayBufferLike;
  readonly #offset: number;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
    this.#memory = bytes.buffer;
    this.#offset = bytes.byteOffset;
    this.view = new DataView(this.#memory, this.#offset, bytes.length);
  }

  /** Copies a range to another page, which has room for it. */
  copy(start: number, end: number, target: Page, at: number): void {
    const length = end - start;
    if (length > SHORT_BYTES) {
      target.bytes.set(new Uint8Array(this.#memory, this.#offset + start, length), at);
    } else if (length >= 4) {
      const from = this.view;
      const to = target.view;
      for (let done = 0; done < length - 4; done += 4) to.setInt32(at + done, from.getInt32(start + done, true), true);
      to.setInt32(at + length - 4, from.getInt32(end - 4, true), true);
    } else {
      for (let done = 0; done < length; done++) target.bytes[at + done] = this.bytes[start + done] as number;
    }
  }
}

/** Up to here a loop is quicker than making the view that a native copy takes. */
const SHORT_BYTES = 96;

/** Text as UTF-8, in a range of a page. It costs nothing to measure and little to send, unlike a string. */
export class Utf8 {
  readonly page: Page;
  readonly start: number;
  readonly end: number;

  constructor(page: Page, start: number, end: number) {
    this.page = page;
    this.start = start;
    this.end = end;
  }

  static of(text: string): Utf8 {
    const bytes = Buffer.from(text);
    return new Utf8(new Page(bytes), 0, bytes.length);
  }

  get byteLength(): number {
    return this.end - this.start;
  }

  equals({ page, start, end }: Utf8): boolean {
    return this.page.bytes.compare(page.bytes, start, end, this.start, this.end) === 0;
  }

  toBuffer(): Buffer {
    return this.page.bytes.subarray(this.start, this.end);
  }

  toString(): string {
    return this.page.bytes.toString('utf8', this.start, this.end);
  }
}
