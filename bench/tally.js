const MARKER = 'seq_no":';
const ZERO = 48;

/** The `seq_no` of an event or a key in JSON, or 0. Parsing all of it would take a core from the contender. */
export function numberOf(text, start = 0, end = text.length) {
  const marker = text.indexOf(MARKER, start);
  if (marker < 0 || marker >= end) return 0;
  let number = 0;
  for (let at = marker + MARKER.length; ; at++) {
    const digit = text.charCodeAt(at) - ZERO;
    if (!(digit >= 0 && digit <= 9)) return number;
    number = number * 10 + digit;
  }
}

/** Notes which of the changes numbered 1 to `rows` have arrived. */
export class Tally {
  count = 0;
  #seen;
  #highest = 0;
  #unfinished = '';

  constructor(rows) {
    this.#seen = new Uint8Array(rows + 1);
  }

  see = (text) => this.#note(numberOf(text));

  /** Takes the next bytes of a stream with an event on each line. Latin-1 shows the numbers, and needs no decoding. */
  readLines = (bytes) => {
    const text = bytes.toString('latin1');
    let start = 0;
    for (let end = text.indexOf('\n'); end >= 0; end = text.indexOf('\n', start)) {
      this.#note(start === 0 ? numberOf(this.#unfinished + text.slice(0, end)) : numberOf(text, start, end));
      start = end + 1;
    }
    this.#unfinished = start === 0 ? this.#unfinished + text : text.slice(start);
  };

  #note(number) {
    this.count++;
    this.#seen[number] = 1;
    if (number > this.#highest) this.#highest = number;
  }

  /** Throws unless each change arrived once: all of them, or with `partial` all up to the last that did. */
  check({ partial = false } = {}) {
    const expected = partial ? this.#highest : this.#seen.length - 1;
    const missing = this.#seen.indexOf(0, 1);
    if (missing > 0 && missing <= expected) throw new Error(`Change ${missing} of ${expected} did not arrive.`);
    if (this.count !== expected || expected === 0)
      throw new Error(`${this.count} events came for ${expected} changes.`);
  }
}
