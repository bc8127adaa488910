import { Page } from '../bytes/page.ts';

/** A TOASTed value that an update left alone, and that PostgreSQL therefore did not send. */
export const UNCHANGED: unique symbol = Symbol('unchanged');

/** PostgreSQL's text for a value, under `SESSION_SETTINGS`. */
export type Value = string | null | typeof UNCHANGED;

/** What stands for the start of a value that has no text. */
export const NO_TEXT = { null: -1, unchanged: -2 } as const;

const LENGTH_BYTES = 4;

/**
 * A row's values, left in the bytes that the server sent: most go into an event without ever being a string.
 * Each text is preceded by its length, as it is in the stream and in a query's result alike.
 */
export class Tuple {
  readonly page: Page;
  readonly #starts: readonly number[];

  constructor(page: Page, starts: readonly number[]) {
    this.page = page;
    this.#starts = starts;
  }

  static of(values: readonly Value[]): Tuple {
    const sizeOf = (value: Value) => (typeof value === 'string' ? LENGTH_BYTES + Buffer.byteLength(value) : 0);
    const bytes = Buffer.allocUnsafe(values.reduce((sum: number, value) => sum + sizeOf(value), 0));
    let end = 0;
    const starts = values.map((value) => {
      if (typeof value !== 'string') return value === null ? NO_TEXT.null : NO_TEXT.unchanged;
      const start = end + LENGTH_BYTES;
      end = start + bytes.write(value, start);
      bytes.writeUInt32BE(end - start, start - LENGTH_BYTES);
      return start;
    });
    return new Tuple(new Page(bytes), starts);
  }

  get length(): number {
    return this.#starts.length;
  }

  get hasUnchanged(): boolean {
    return this.#starts.includes(NO_TEXT.unchanged);
  }

  /** Where a column's text starts in the page, or one of `NO_TEXT`. A column that the row lacks is null. */
  startOf(column: number): number {
    return this.#starts[column] ?? NO_TEXT.null;
  }

  /** Where the text that starts there ends. */
  endOf(start: number): number {
    return start + this.page.view.getInt32(start - LENGTH_BYTES);
  }

  isNull(column: number): boolean {
    return this.startOf(column) === NO_TEXT.null;
  }

  at(column: number): Value {
    const start = this.startOf(column);
    if (start >= 0) return this.page.bytes.toString('utf8', start, this.endOf(start));
    return start === NO_TEXT.null ? null : UNCHANGED;
  }

  values(): Value[] {
    return this.#starts.map((_, column) => this.at(column));
  }

  withoutLast(): Tuple {
    return new Tuple(this.page, this.#starts.slice(0, -1));
  }

  /** The same row in a page of its own, to be kept: the page that it came in holds all else that came with it. */
  detached(): Tuple {
    const texts = this.#starts.filter((start) => start >= 0);
    const from = (texts[0] ?? LENGTH_BYTES) - LENGTH_BYTES;
    const to = texts.length > 0 ? this.endOf(texts.at(-1) as number) : 0;
    const starts = this.#starts.map((start) => (start < 0 ? start : start - from));
    return new Tuple(new Page(Buffer.from(this.page.bytes.subarray(from, to))), starts);
  }
}

export const NO_ROW = Tuple.of([]);
