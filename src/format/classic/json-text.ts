import { endOfString, unicodeEscape } from '../json.ts';
import { trimFraction } from '../text/numbers.ts';

/** Deeper documents are sent as PostgreSQL printed them. */
const MAX_DEPTH = 200;
/** What Go's JSON encoder escapes although it need not. */
const HTML_UNSAFE = /[<>&\u2028\u2029]/g;
const SCALAR = /[^\s,\]}]+/y;

interface Member {
  name: string;
  json: string;
}

/** Code point order, which differs from JavaScript's where a surrogate meets a character from U+E000 up. */
function byName({ name: a }: Member, { name: b }: Member): number {
  let at = 0;
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

class Rewriter {
  readonly #text: string;
  readonly #hasEscapes: boolean;
  #at = 0;

  constructor(text: string) {
    this.#text = text;
    this.#hasEscapes = text.includes('\\');
  }

  value(depth: number): string {
    if (depth > MAX_DEPTH) throw new RangeError('JSON is nested too deeply');
    if (this.#skip('{')) return this.#object(depth);
    if (this.#skip('[')) return this.#array(depth);
    return this.#text[this.#at] === '"' ? this.#string() : this.#scalar();
  }

  /** Passes over white space, and over the character if it comes next. */
  #skip(char: string): boolean {
    while (this.#text.charCodeAt(this.#at) <= 32) this.#at++;
    if (this.#text[this.#at] !== char) return false;
    this.#at++;
    return true;
  }

  #object(depth: number): string {
    const members: Member[] = [];
    while (!this.#skip('}')) {
      const key = this.#string();
      this.#skip(':');
      const name: string = this.#hasEscapes ? JSON.parse(key) : key.slice(1, -1);
      members.push({ name, json: `${key}:${this.value(depth + 1)}` });
      this.#skip(',');
    }
    let json = '';
    for (const member of members.sort(byName)) json += json === '' ? member.json : `,${member.json}`;
    return `{${json}}`;
  }

  #array(depth: number): string {
    let json = '';
    while (!this.#skip(']')) {
      json += this.value(depth + 1);
      if (this.#skip(',')) json += ',';
    }
    return `[${json}]`;
  }

  #string(): string {
    const from = this.#at;
    this.#at = endOfString(this.#text, from);
    const json = this.#text.slice(from, this.#at);
    return this.#hasEscapes && json.includes('\\') ? JSON.stringify(JSON.parse(json)) : json;
  }

  #scalar(): string {
    const from = this.#at;
    SCALAR.lastIndex = from;
    if (!SCALAR.test(this.#text)) throw new SyntaxError('JSON lacks a value');
    this.#at = SCALAR.lastIndex;
    const json = this.#text.slice(from, this.#at);
    return json.endsWith('0') && !/e/i.test(json) ? trimFraction(json) : json;
  }
}

/** A document as the classic format has it: compact, with sorted keys. Numbers keep every significant digit. */
export function canonicalJson(text: string): string {
  try {
    return new Rewriter(text).value(0).replace(HTML_UNSAFE, unicodeEscape);
  } catch {
    return text;
  }
}
