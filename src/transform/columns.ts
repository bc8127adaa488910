import { Page } from '../bytes/page.ts';
import { Tuple } from '../change/tuple.ts';
import type { Conceal } from './rules.ts';

const LENGTH_BYTES = 4;
const PAGE_BYTES = 2 ** 15;
/** Below this, a loop is faster than a call into the runtime. */
const SHORT_BYTES = 64;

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
    const source = tuple.page.bytes;
    let size = 0;
    const replacements = columns.map(({ position, conceal }) => {
      const start = tuple.startOf(position);
      if (start < 0) return undefined;
      const text = conceal?.(source.subarray(start, tuple.endOf(start)));
      size += LENGTH_BYTES + (text?.length ?? tuple.endOf(start) - start);
      return text;
    });
    if (this.#used + size > this.#page.bytes.length) {
      this.#page = new Page(Buffer.alloc(Math.max(size, PAGE_BYTES)));
      this.#used = 0;
    }
    const { bytes, view } = this.#page;
    const starts = columns.map(({ position }, index) => {
      const from = tuple.startOf(position);
      if (from < 0) return from;
      const text = replacements[index];
      const start = this.#used + LENGTH_BYTES;
      const length = text?.length ?? tuple.endOf(from) - from;
      view.setInt32(this.#used, length);
      if (text !== undefined) bytes.write(text, start, 'latin1');
      else if (length > SHORT_BYTES) source.copy(bytes, start, from, from + length);
      else for (let at = 0; at < length; at++) bytes[start + at] = source[from + at] as number;
      this.#used = start + length;
      return start;
    });
    return new Tuple(this.#page, starts);
  }
}
