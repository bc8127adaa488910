import type { Ledger } from '../capture/copying/ledger.ts';
import { ProgressMeter } from '../capture/copying/progress.ts';
import { describeGap, gapsOf, setupWarnings } from '../capture/gaps.ts';
import type { Publisher } from '../capture/publishing/publisher.ts';
import type { Scope, Survey, View } from '../capture/survey.ts';
import type { Logger } from '../logger.ts';
import type { Gap, SnapshotProgress } from '../ops/status.ts';
import { readSlot, type Slot } from '../postgres/slot.ts';

export interface WatchOptions {
  scope: Scope;
  survey: Survey;
  publisher: Publisher;
  ledger: Ledger;
  slot: string;
  log: Logger;
  /** The gaps that this process has warned of. */
  warned: Set<string>;
}

const SLOT_EVERY_MS = 2000;

/** More than this many gaps of one kind are summed up in the log. */
const LISTED_GAPS = 20;

/** Keeps the figures for the status current, and warns of each gap once. */
export class Watch {
  slot: Slot | null = null;
  gaps: Gap[] = [];
  progress: SnapshotProgress[] = [];
  readonly #options: WatchOptions;
  readonly #meter = new ProgressMeter();
  #standing: { view: View; batches: string; gaps: Gap[] } | null = null;
  #slotAtMs = -Infinity;

  constructor(options: WatchOptions) {
    this.#options = options;
  }

  async look(): Promise<void> {
    const { scope, survey, publisher, ledger, slot, log, warned } = this.#options;
    const { view } = survey;
    const { batches } = publisher;
    if (this.#standing?.view !== view || this.#standing.batches !== batches) {
      this.#standing = { view, batches, gaps: gapsOf(view, scope.server, batches) };
      this.#warn(this.#standing.gaps);
      for (const text of setupWarnings(view.membership)) {
        if (!warned.has(text)) log.warn(text);
        warned.add(text);
      }
    }
    this.#warn([...publisher.gaps.values()]);
    this.gaps = [...this.#standing.gaps, ...publisher.gaps.values()];
    this.progress = this.#meter.measure(ledger.unfinished, view);
    if (performance.now() - this.#slotAtMs < SLOT_EVERY_MS) return;
    this.#slotAtMs = performance.now();
    this.slot = await readSlot(scope.database, slot);
  }

  #warn(gaps: readonly Gap[]): void {
    const { log, warned } = this.#options;
    const counts = new Map<string, number>();
    for (const gap of gaps) {
      const text = describeGap(gap);
      if (warned.has(text)) continue;
      warned.add(text);
      const count = (counts.get(gap.kind) ?? 0) + 1;
      counts.set(gap.kind, count);
      if (count <= LISTED_GAPS) log.warn(text);
    }
    for (const count of counts.values()) {
      if (count > LISTED_GAPS)
        log.warn(`The same holds for ${count - LISTED_GAPS} more tables; \`hypertail check\` lists them.`);
    }
  }
}
