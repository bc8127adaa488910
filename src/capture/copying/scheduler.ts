import { displayName } from '../../change/table.ts';
import type { Logger } from '../../logger.ts';
import { describeHolders } from '../../postgres/locks.ts';
import { openWriters, stillOpen, type Writer } from '../../postgres/writers.ts';
import { isPlaced } from '../publishing/plan.ts';
import type { Scope, Survey } from '../survey.ts';
import type { Debt } from './debt.ts';
import type { Ledger } from './ledger.ts';
import { byPriority, nextSlice, relationsOf, type Slice } from './slices.ts';

const SLOW_WRITERS_MS = 10_000;

interface Wait {
  /** The relations, as text. */
  key: string;
  writers: Writer[];
  warnAtMs: number;
}

/** Picks the next slice that can be copied now. One that has to wait does not hold the others back. */
export class Scheduler {
  readonly #scope: Scope;
  readonly #survey: Survey;
  readonly #ledger: Ledger;
  readonly #log: Logger;
  readonly #notBeforeMs = new WeakMap<Debt, number>();
  readonly #waits = new WeakMap<Debt, Wait>();

  constructor(scope: Scope, survey: Survey, ledger: Ledger, log: Logger) {
    this.#scope = scope;
    this.#survey = survey;
    this.#ledger = ledger;
    this.#log = log;
  }

  defer(debt: Debt, ms: number): void {
    this.#notBeforeMs.set(debt, performance.now() + ms);
  }

  async next(): Promise<Slice | null> {
    for (const debt of byPriority(this.#ledger.open)) {
      const { selected, membership } = this.#survey.view;
      const table = selected.get(debt.table);
      if (!table?.readable || performance.now() < (this.#notBeforeMs.get(debt) ?? 0)) continue;
      const slice = nextSlice(debt, table, this.#ledger.of(debt.table) ?? []);
      if (!slice) continue;
      // What this role cannot move stays as it is, and is copied all the same.
      const published = relationsOf(slice).every(
        (relation) => !table.owned || !table.logged || isPlaced(membership, table, relation),
      );
      if (published && (await this.#writersHaveEnded(slice))) return slice;
    }
    return null;
  }

  /** What a transaction wrote before the publication is not in the stream, so the copy has to see it. */
  async #writersHaveEnded(slice: Slice): Promise<boolean> {
    const { debt, table } = slice;
    const { database } = this.#scope;
    const oids = table.partitions ?? relationsOf(slice).map(({ oid }) => oid);
    const earlier = this.#waits.get(debt);
    const key = oids.join();
    const wait =
      earlier?.key === key
        ? { ...earlier, writers: await stillOpen(database, oids, earlier.writers) }
        : { key, writers: await openWriters(database, oids), warnAtMs: performance.now() + SLOW_WRITERS_MS };
    if (wait.writers.length > 0 && performance.now() > wait.warnAtMs) {
      this.#log.warn(
        `A copy of ${displayName(table)} waits for open transactions to end: ${describeHolders(wait.writers)}`,
      );
      wait.warnAtMs = Infinity;
    }
    this.#waits.set(debt, wait);
    return wait.writers.length === 0;
  }
}
