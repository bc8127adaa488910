import { countBatchRows, deletesBatches, marksBatchDeletes } from '../../catalog/compression.ts';
import type { LiveChunk, Relation } from '../../catalog/inventory.ts';
import { writesMarkers } from '../../catalog/server.ts';
import { isRefusal, lostRace } from '../../postgres/errors.ts';
import type { RetryingDatabase } from '../../postgres/lock-retry.ts';
import { relationLockHolders } from '../../postgres/locks.ts';
import type { Queryable } from '../../postgres/sql.ts';
import type { Visibility } from '../../postgres/visibility.ts';
import { type Audit, hasKey, type RoundOptions } from './round.ts';

export type Subject = Pick<Audit, 'table' | 'live'>;

/** A statement keeps its relations locked against DROP until it has read the last of them. */
const RELATIONS_PER_STATEMENT = 25;

/** The connection also answers the stream's own questions, so a step starts no statement after this long. */
const STEP_MS = 100;

/** Sweeps can follow each other for ever on a busy server, so each step is followed by a rest this many times as long. */
const REST = 20;

/** Leaves out the chunks that are locked, because others would queue behind a request for their lock. */
export async function unlocked(db: Queryable, subjects: readonly Subject[]): Promise<readonly Subject[]> {
  const oidsOf = ({ oid, compressed }: LiveChunk) => (compressed ? [oid, compressed.oid] : []);
  const oids = subjects.flatMap(({ live }) => oidsOf(live));
  const holders = oids.length > 0 ? await relationLockHolders(db, oids, 'accessShare') : [];
  const locked = new Set(holders.map(({ relation }) => relation));
  return subjects.filter(({ live }) => !oidsOf(live).some((oid) => locked.has(oid)));
}

/** Where batches can go without the stream saying whose they were, it counts those of every chunk in turn. */
export class BatchSweep {
  /** Every chunk has been counted since the stream was here, or had no need to be. */
  position = 0n;
  readonly #options: RoundOptions & { database: RetryingDatabase };
  #current: { left: Set<number>; position: bigint } | null = null;
  #visibility: Visibility | null = null;
  #restUntilMs = 0;

  constructor(options: RoundOptions & { database: RetryingDatabase }) {
    this.#options = options;
  }

  /** Resolves to the chunks whose count is off. Those are only put in doubt, since the stream may yet explain it. */
  async step(subjects: readonly Subject[], streamed: bigint): Promise<number[]> {
    const { database, poller } = this.#options;
    if (!this.#current) {
      const exposed = this.#isDue() ? subjects.filter((subject) => this.#isExposed(subject)) : [];
      this.#current = { left: new Set(exposed.map(({ live }) => live.id)), position: streamed };
      this.#visibility = poller.visibility;
    }
    const { left, position } = this.#current;
    const due = left.size > 0 ? subjects.filter(({ live }) => left.has(live.id) && live.compressed) : [];
    const startMs = performance.now();
    const off: number[] = [];
    if (due.length > 0 && startMs >= this.#restUntilMs) {
      const free = (await unlocked(database, due)).map(({ live }) => live);
      while (free.length > 0 && performance.now() - startMs < STEP_MS)
        off.push(...(await this.#count(free.splice(0, RELATIONS_PER_STATEMENT), left)));
      this.#restUntilMs = startMs + REST * (performance.now() - startMs);
    }
    if (!due.some(({ live }) => left.has(live.id))) [this.position, this.#current] = [position, null];
    return off;
  }

  #isDue(): boolean {
    const { server, poller, counts } = this.#options;
    if (!marksBatchDeletes(server)) return poller.visibility !== this.#visibility;
    return deletesBatches(server) && counts.emptyPair !== null && counts.emptyPair.commitLsn >= this.position;
  }

  #isExposed({ table, live: { compressed } }: Subject): boolean {
    const { server, poller } = this.#options;
    if (!compressed || !writesMarkers(server)) return compressed !== null;
    return hasKey(table) && !(compressed.identity === 'full' && poller.view.membership.placeOf(compressed) === 'main');
  }

  async #count(chunks: readonly LiveChunk[], left: Set<number>): Promise<number[]> {
    const { database, counts } = this.#options;
    const storages = chunks.map(({ compressed }) => compressed as Relation);
    const found = await countBatchRows(database.once, storages).catch((error) =>
      lostRace(error) || isRefusal(error) ? null : Promise.reject(error),
    );
    if (!found) return [];
    for (const { id } of chunks) left.delete(id);
    const off = chunks.filter(({ id }, index) => counts.byChunk.get(id)?.rows !== found[index]);
    for (const { id, changedBy } of off) counts.suspect(id, changedBy);
    return off.map(({ id }) => id);
  }
}
