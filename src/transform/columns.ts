import { Page } from '../bytes/page.ts';
import { Tuple } from '../change/tuple.ts';
import { type Conceal, MAX_CONCEALED_BYTES } from './rules.ts';

const LENGTH_BYTES = 4;
const PAGE_BYTES = 2 ** 15;

/** A column that is passed on: its place in the source's tuple, and what replaces its value, if anything. */
export interface KeptColumn {
  position: number;
  conceal: Conceal | undefined;
}

/** Copies the kept columns of rows into pages that hold no hidden value. No byte of a page is written twice. */
export class RowCopier {
  #page = new Page(Buffer.alloc(0));
  #used = 0;

  copy(tuple: Tuple, columns: readonly KeptColumn[]): Tuple {
    this.#reserve(tuple, columns);
    const starts = new Array<number>(columns.length);
    for (let index = 0; index < columns.length; index++) {
      const { position, conceal } = columns[index] as KeptColumn;
      const start = tuple.startOf(position);
      if (start < 0) starts[index] = start;
      else if (!conceal) starts[index] = this.#append(tuple.page, start, tuple.endOf(start));
      else {
        const text = conceal(tuple, start);
        starts[index] = this.#append(text, 0, text.bytes.length);
      }
    }
    return new Tuple(this.#page, starts);
  }

  #reserve(tuple: Tuple, columns: readonly KeptColumn[]): void {
    let size = 0;
    for (const { position, conceal } of columns) {
      const start = tuple.startOf(position);
      if (start >= 0) size += LENGTH_BYTES + (conceal ? MAX_CONCEALED_BYTES : tuple.endOf(start) - start);
    }
    if (this.#used + size <= this.#page.bytes.length) return;
    this.#page = new Page(Buffer.alloc(Math.max(size, PAGE_BYTES)));
    this.#used = 0;
  }

  /** Writes a value after its length, and returns where its text starts. */
  #append(source: Page, start: number, end: number): number {
    const at = this.#used + LENGTH_BYTES;
    this.#page.view.setInt32(this.#used, end - start);
    source.copy(start, end, this.#page, at);
    this.#used = at + end - start;
    return at;
  }
}
