/**
 * Readers for the text that PostgreSQL prints for values that hold other values. Each runs in linear time and
 * throws a `SyntaxError`, which never quotes the value, on anything else.
 */

/** PostgreSQL's own limit. */
const MAX_DIMENSIONS = 6;

export type Elements = (string | null | Elements)[];

export interface Range {
  open: string;
  lower: string | null;
  upper: string | null;
  close: string;
}

class Cursor {
  readonly #text: string;
  #at: number;

  constructor(text: string, at = 0) {
    this.#text = text;
    this.#at = at;
  }

  get done(): boolean {
    return this.#at === this.#text.length;
  }

  sees(word: string): boolean {
    return this.#text.startsWith(word, this.#at);
  }

  skip(word: string): boolean {
    if (!this.sees(word)) return false;
    this.#at += word.length;
    return true;
  }

  /** Takes the first of the words that comes next. */
  expect(...words: string[]): string {
    return words.find((word) => this.skip(word)) ?? this.#fail();
  }

  finish<T>(result: T): T {
    return this.done ? result : this.#fail();
  }

  /** Arrays and hstore escape with a backslash; records and ranges double the character. */
  quoted(): string {
    if (!this.skip('"')) this.#fail();
    const text = this.#text;
    let value = '';
    let from = this.#at;
    for (let at = from; at < text.length; at++) {
      const char = text[at];
      if (char !== '"' && char !== '\\') continue;
      value += text.slice(from, at);
      from = ++at;
      if (char === '"' && text[at] !== '"') {
        this.#at = at;
        return value;
      }
    }
    return this.#fail();
  }

  /** A quoted item, or a bare one up to either stop. A bare item that is spelt as `nothing` is null. */
  item(stop: string, otherStop: string, nothing: string): string | null {
    if (this.sees('"')) return this.quoted();
    const text = this.#text;
    const from = this.#at;
    let at = from;
    while (at < text.length && text[at] !== stop && text[at] !== otherStop) at++;
    this.#at = at;
    const value = text.slice(from, at);
    return value === nothing ? null : value;
  }

  #fail(): never {
    throw new SyntaxError(`unexpected text at character ${this.#at}`);
  }
}

function readElements(cursor: Cursor, delimiter: string, dimension: number): Elements {
  if (dimension > MAX_DIMENSIONS) throw new SyntaxError('an array has too many dimensions');
  cursor.expect('{');
  const elements: Elements = [];
  if (cursor.skip('}')) return elements;
  do {
    elements.push(
      cursor.sees('{') ? readElements(cursor, delimiter, dimension + 1) : cursor.item(delimiter, '}', 'NULL'),
    );
  } while (cursor.skip(delimiter));
  cursor.expect('}');
  return elements;
}

/** Lower bounds other than 1, as in `[0:1]={a,b}`, are passed over. */
export function parseArray(text: string, delimiter: string): Elements {
  const cursor = new Cursor(text, text[0] === '[' ? text.indexOf('=') + 1 : 0);
  return cursor.finish(readElements(cursor, delimiter, 1));
}

/** `()` gives one null, though it is also the text of a record without attributes. */
export function parseRecord(text: string): (string | null)[] {
  const cursor = new Cursor(text);
  const values: (string | null)[] = [];
  cursor.expect('(');
  do {
    values.push(cursor.item(',', ')', ''));
  } while (cursor.skip(','));
  cursor.expect(')');
  return cursor.finish(values);
}

function readRange(cursor: Cursor): Range {
  const open = cursor.expect('[', '(');
  const lower = cursor.item(',', ',', '');
  cursor.expect(',');
  const upper = cursor.item(']', ')', '');
  return { open, lower, upper, close: cursor.expect(']', ')') };
}

/** Null for the empty range. */
export function parseRange(text: string): Range | null {
  const cursor = new Cursor(text);
  return cursor.finish(cursor.skip('empty') ? null : readRange(cursor));
}

export function parseMultirange(text: string): Range[] {
  const cursor = new Cursor(text);
  const ranges: Range[] = [];
  cursor.expect('{');
  while (!cursor.skip('}')) {
    if (ranges.length > 0) cursor.expect(',');
    ranges.push(readRange(cursor));
  }
  return cursor.finish(ranges);
}

export function parseHstore(text: string): [string, string | null][] {
  const cursor = new Cursor(text);
  const pairs: [string, string | null][] = [];
  while (!cursor.done) {
    if (pairs.length > 0) cursor.expect(', ');
    const key = cursor.quoted();
    cursor.expect('=>');
    pairs.push([key, cursor.skip('NULL') ? null : cursor.quoted()]);
  }
  return pairs;
}
