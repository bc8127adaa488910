import { setTimeout as sleep } from 'node:timers/promises';
import type { Shapes } from '../../catalog/shapes.ts';
import type { ChangeOutput } from '../../change/output.ts';
import { displayName } from '../../change/table.ts';
import { messageOf } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import type { Attempt } from '../../postgres/connect.ts';
import { isRefusal, lostRace } from '../../postgres/errors.ts';
import { one } from '../../postgres/sql.ts';
import { Visibility } from '../../postgres/visibility.ts';
import { fence } from '../../postgres/writers.ts';
import { unlessAborted, WakeableTimer } from '../../waiting.ts';
import type { Publisher } from '../publishing/publisher.ts';
import type { Scope, Survey } from '../survey.ts';
import { asResend, subtract } from './debt.ts';
import type { Copy, Gate } from './gate.ts';
import type { Ledger } from './ledger.ts';
import { Reader } from './reader.ts';
import { Scheduler } from './scheduler.ts';
import { sendSlice } from './sender.ts';
import type { Slice } from './slices.ts';

export interface CopierOptions {
  scope: Scope;
  attempt: Attempt;
  survey: Survey;
  publisher: Publisher;
  shapes: Shapes;
  ledger: Ledger;
  gate: Gate;
  output: ChangeOutput;
  batchSize: number;
  log: Logger;
  /** Stores the ledger, so that a restart knows which rows may have been sent. */
  store(): Promise<void>;
  onSliceDone(): void;
}

/** A copy that waits for the sink this long gives way to a statement that waits for its locks. */
const STALLED_MS = 5000;
const CAUGHT_UP_FOR_MS = 1000;
const RETRY_REFUSED_MS = 10_000;

class GaveWay extends Error {}

/** Pays the ledger's debts, a slice at a time. */
export class Copier {
  readonly timer = new WakeableTimer();
  readonly #options: CopierOptions;
  readonly #scheduler: Scheduler;
  readonly #abandoned = new AbortController();
  #running: Promise<void> | undefined;
  #reader: Reader | null = null;
  #caughtUpAtMs = -Infinity;
  #snapshotBegun = false;

  constructor(options: CopierOptions) {
    this.#options = options;
    this.#scheduler = new Scheduler(options.scope, options.survey, options.ledger, options.log);
  }

  /** `finish` ends it after the slice in hand, and `failed` at once. */
  run(finish: AbortSignal, failed: AbortSignal): Promise<void> {
    const signal = AbortSignal.any([failed, this.#abandoned.signal]);
    this.#running = this.#run(finish, signal).catch((error) => (signal.aborted ? undefined : Promise.reject(error)));
    return this.#running;
  }

  /** Gives the slice in hand up. It stays owed. */
  async abandon(): Promise<void> {
    this.#abandoned.abort();
    await this.#running;
  }

  async #run(finish: AbortSignal, signal: AbortSignal): Promise<void> {
    const { ledger, survey } = this.#options;
    const hangUp = () => this.#hangUp();
    signal.addEventListener('abort', hangUp);
    try {
      while (!finish.aborted && !signal.aborted) {
        if (ledger.open.length > 0) await survey.refresh();
        const slice = await this.#scheduler.next();
        if (slice && performance.now() - this.#caughtUpAtMs > CAUGHT_UP_FOR_MS) await this.#catchUp(finish);
        else if (slice) await this.#attempt(slice, signal);
        else {
          const idle = ledger.open.length === 0;
          if (idle) this.#hangUp();
          await this.timer.pause(idle ? 60_000 : 50, finish);
        }
      }
    } finally {
      signal.removeEventListener('abort', hangUp);
      this.#hangUp();
    }
  }

  #hangUp(): void {
    this.#reader?.close();
    this.#reader = null;
  }

  /** A snapshot has to be held until the stream reaches it, so the stream gets near first. */
  async #catchUp(finish: AbortSignal): Promise<void> {
    const { gate, scope } = this.#options;
    await unlessAborted(gate.passing(await fence(scope.database)).opened, finish).catch(() => {});
    this.#caughtUpAtMs = performance.now();
  }

  async #attempt(slice: Slice, signal: AbortSignal): Promise<void> {
    const { ledger, publisher, attempt, log } = this.#options;
    const { debt, table } = slice;
    const gapKey = `copy ${debt.table}`;
    this.#reader ??= await Reader.open(attempt);
    try {
      await this.#copy(this.#reader, slice, signal);
      publisher.gaps.delete(gapKey);
    } catch (error) {
      this.#hangUp();
      if (signal.aborted || !(error instanceof GaveWay || lostRace(error) || isRefusal(error))) throw error;
      const refused = !(error instanceof GaveWay || lostRace(error));
      this.#scheduler.defer(debt, refused ? RETRY_REFUSED_MS : 100);
      log.verbose(`A copy of ${displayName(table)} is put off: ${messageOf(error)}`);
      if (!refused) return;
      ledger.setPieces(debt, asResend(debt).pieces);
      publisher.gaps.set(gapKey, {
        kind: 'copy_refused',
        table: displayName(table),
        problem: `it cannot be copied: ${messageOf(error)}`,
        remedy: 'Mend that, for row security with BYPASSRLS. Hypertail keeps trying.',
      });
    }
  }

  async #copy(reader: Reader, slice: Slice, signal: AbortSignal): Promise<void> {
    const { ledger, output, store, onSliceDone } = this.#options;
    const { debt, piece, alsoPays } = slice;
    await reader.lock(slice);
    const instalment = ledger.begin(debt, piece);
    let copy: Copy | undefined;
    try {
      await store();
      copy = await this.#admit(reader, slice, signal);
      if (!copy) throw new GaveWay('its chunks have changed');
      await this.#watching(reader, signal, (watched) => this.#send(reader, slice, copy as Copy, watched));
    } catch (error) {
      // Once admitted, changes have passed that the next copy will show too.
      if (copy) ledger.setPieces(debt, [{ ...piece, resend: true }, ...debt.pieces]);
      ledger.end(instalment);
      throw error;
    } finally {
      copy?.done.open();
    }
    await reader.finish();
    for (const paid of [debt, ...alsoPays]) paid.chunksDone += slice.table.hypertable ? slice.chunks.length : 1;
    const { fence: position } = copy;
    void output.durable().then(
      () => {
        instalment.settlesAt = position;
        onSliceDone();
      },
      () => {},
    );
    this.#report(slice);
  }

  /** Takes the snapshot at a moment when the stream has passed nothing of this table that it does not see. */
  #admit(reader: Reader, slice: Slice, signal: AbortSignal): Promise<Copy | undefined> {
    const { gate, ledger, scope, survey } = this.#options;
    const { debt, piece, alsoPays } = slice;
    return gate.pausing(debt.table, async () => {
      let unseen = survey.visibility ? gate.unseenBy(survey.visibility) : [];
      for (let round = 0; unseen.length > 0; round++) {
        if (round > 0) await sleep(Math.min(round, 100), undefined, { signal });
        const { text } = await one<{ text: string }>(scope.database, 'SELECT pg_current_snapshot()::text AS text');
        const now = new Visibility(text);
        unseen = unseen.filter((xid) => !now.sees(xid));
      }
      const visibility = await reader.snapshot(slice, scope.server);
      if (!visibility) return undefined;
      const position = await fence(scope.database);
      for (const paid of [debt, ...alsoPays]) ledger.setPieces(paid, subtract(paid.pieces, piece));
      return gate.admit({ table: debt.table, piece, chunk: debt.chunk, visibility, fence: position });
    });
  }

  async #send(reader: Reader, slice: Slice, copy: Copy, signal: AbortSignal): Promise<void> {
    const { ledger, survey, shapes, output, batchSize } = this.#options;
    const { debt } = slice;
    const waitedFromMs = performance.now();
    await unlessAborted(copy.turn.opened, signal);
    const wasNear = performance.now() - waitedFromMs < CAUGHT_UP_FOR_MS;
    const isSnapshot = debt.reason === 'snapshot';
    const snapshots = ledger.open.filter(({ reason }) => reason === 'snapshot');
    const opening = this.#snapshotBegun ? 'first_in_data_collection' : 'first';
    const closing = snapshots.length > 0 ? 'last_in_data_collection' : 'last';
    await sendSlice(reader, shapes, output, {
      slice,
      source: survey.directory.sourceFor(slice.table),
      lsn: copy.fence,
      first: isSnapshot && debt.rowsDone === 0 ? opening : null,
      last: isSnapshot && debt.pieces.length === 0 ? closing : null,
      batchSize,
      signal,
    });
    if (isSnapshot) this.#snapshotBegun = snapshots.length > 0 && (this.#snapshotBegun || debt.rowsDone > 0);
    if (wasNear && performance.now() - waitedFromMs < CAUGHT_UP_FOR_MS) this.#caughtUpAtMs = performance.now();
  }

  /** Aborts `work` if the sink stalls while the reader's locks keep a user's statement waiting. */
  async #watching(reader: Reader, signal: AbortSignal, work: (signal: AbortSignal) => Promise<void>): Promise<void> {
    const { output, scope } = this.#options;
    const watched = new AbortController();
    const abort = () => watched.abort(signal.reason);
    signal.addEventListener('abort', abort);
    const timer = setInterval(async () => {
      const blocks =
        output.stalledMs >= STALLED_MS && (await reader.isBlockingOthers(scope.database).catch(() => false));
      if (blocks) watched.abort(new GaveWay('the sink is slow, and a statement waits for its locks'));
    }, 1000);
    try {
      signal.throwIfAborted();
      await work(watched.signal);
    } finally {
      clearInterval(timer);
      signal.removeEventListener('abort', abort);
    }
  }

  #report({ debt, table }: Slice): void {
    if (debt.pieces.length > 0) return;
    const { log } = this.#options;
    if (debt.reason === 'late')
      log.verbose(`Copied ${debt.rowsDone} rows of ${displayName(table)} that were written before they were published`);
    else log.info(`Finished the snapshot of ${displayName(table)}: ${debt.rowsDone} rows`);
  }
}
