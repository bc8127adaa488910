const MARKER = '"seq_no":';
const ZERO = 48;

/** The `seq_no` of an event or a key in JSON, or 0. Parsing all of it would take a core from the contender. */
export function numberOf(text) {
  const marker = text.indexOf(MARKER);
  if (marker < 0) return 0;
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

  constructor(rows) {
    this.#seen = new Uint8Array(rows + 1);
  }

  see = (text) => {
    const number = numberOf(text);
    this.count++;
    this.#seen[number] = 1;
    if (number > this.#highest) this.#highest = number;
  };

  /** Throws unless each change arrived once: all of them, or with `partial` all up to the last that did. */
  check({ partial = false } = {}) {
    const expected = partial ? this.#highest : this.#seen.length - 1;
    const missing = this.#seen.indexOf(0, 1);
    if (missing > 0 && missing <= expected) throw new Error(`Change ${missing} of ${expected} did not arrive.`);
    if (this.count !== expected || expected === 0)
      throw new Error(`${this.count} events came for ${expected} changes.`);
  }
}
