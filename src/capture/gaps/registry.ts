import type { Logger } from '../../logger.ts';
import type { Gap } from '../../ops/status.ts';
import { describeGap } from './limits.ts';

/** More than this many gaps of one kind are summed up in the log. */
const LISTED_GAPS = 20;

/** What the stream cannot capture or has missed. It warns of each gap once. */
export class GapRegistry {
  readonly #log: Logger;
  readonly #warned: Set<string>;
  readonly #reported = new Map<string, Gap>();
  #limits: readonly Gap[] = [];

  /** `warned` outlasts the connection, so that a reconnection repeats no warning. */
  constructor(log: Logger, warned: Set<string>) {
    this.#log = log;
    this.#warned = warned;
  }

  get all(): Gap[] {
    return [...this.#limits, ...this.#reported.values()];
  }

  /** Takes the gaps that follow from the catalog as it is now, and what is amiss with the installation. */
  setLimits(limits: readonly Gap[], warnings: readonly string[]): void {
    this.#limits = limits;
    this.#warn(limits);
    for (const text of warnings) if (this.#isNews(text)) this.#log.warn(text);
  }

  /** Takes a gap that showed while running. `key` says what it is about, and a later one with that key replaces it. */
  report(key: string, gap: Gap): void {
    this.#reported.set(key, gap);
    this.#warn([gap]);
  }

  clear(key: string): void {
    this.#reported.delete(key);
  }

  #isNews(text: string): boolean {
    return !this.#warned.has(text) && Boolean(this.#warned.add(text));
  }

  #warn(gaps: readonly Gap[]): void {
    const counts = new Map<string, number>();
    for (const gap of gaps.filter((one) => this.#isNews(describeGap(one)))) {
      const count = (counts.get(gap.kind) ?? 0) + 1;
      counts.set(gap.kind, count);
      if (count <= LISTED_GAPS) this.#log.warn(describeGap(gap));
    }
    for (const count of counts.values()) {
      if (count > LISTED_GAPS)
        this.#log.warn(`The same holds for ${count - LISTED_GAPS} more tables; \`hypertail check\` lists them.`);
    }
  }
}
