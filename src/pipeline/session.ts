import { setTimeout as sleep } from 'node:timers/promises';
import { adoptSelection, type Snapshots } from '../capture/adoption.ts';
import { editNotes, ownNotes } from '../capture/notes.ts';
import { withPool } from '../capture/publishing/pool.ts';
import { formatLsn } from '../change/lsn.ts';
import type { Pending } from '../change/output.ts';
import type { Destination, DestinationWriter } from '../destination/destination.ts';
import { HypertailError } from '../errors.ts';
import type { ProgressReporter } from '../ops/progress.ts';
import { lockRetryMs } from '../postgres/lock-retry.ts';
import { describeHolders, type LockHolder } from '../postgres/locks.ts';
import type { WireMessage } from '../postgres/pgoutput.ts';
import type { Replication } from '../postgres/replication.ts';
import { fence, outwaitWriters } from '../postgres/writers.ts';
import { Latch, unlessAborted, WakeableTimer, within } from '../waiting.ts';
import type { Acquired, Continuity } from './acquire.ts';
import { assemble, type Parts } from './assembly.ts';
import { cursorOf, positionPrefix } from './position.ts';
import type { Connected, Setting } from './setting.ts';
import { validateTables } from './validation.ts';

export interface SessionOptions {
  setting: Setting;
  scope: Connected;
  replication: Replication;
  acquired: Acquired;
  continuity: Continuity;
  destination: Destination;
  reporter: ProgressReporter;
  warned: Set<string>;
  /** Asks for a clean stop. */
  stop: AbortSignal;
}

const LOOK_EVERY_MS = 1000;
const CONFIRM_EVERY_MS = 100;
/** Storing a position in the database moves the WAL on, which would call for the next. */
const IDLE_CONFIRM_EVERY_MS = { none: 1000, file: 1000, postgres: 10_000 };

const SALVAGE_MS = 1000;

/** What a clean stop allows for each of its steps. Together they fit the 10 s that a container is given. */
const STOP_MS = { copy: 2000, stream: 2000, sink: 4000 };

/** One connection's stream, from the slot's position until it fails or is stopped. */
export class Session {
  ready = false;
  readyAtMs: number | undefined;
  /** From here on a stop has something to finish. */
  isStreaming = false;
  parts: Parts | null = null;
  outbox: DestinationWriter | null = null;
  lookedAtMs = performance.now();
  readonly #options: SessionOptions;
  readonly #failure = new AbortController();
  /** Ends the loops beside the stream. */
  readonly #finish = new AbortController();
  readonly #looking = new WakeableTimer();
  readonly #confirming = new WakeableTimer();
  /** Opens once the stream is held between two transactions, or at once. */
  readonly #held = new Latch();
  #holdAt: 'nowhere' | 'boundary' | 'here' = 'nowhere';

  constructor(options: SessionOptions) {
    this.#options = options;
  }

  /** Resolves after a clean stop, and when the stream has to be started again with both publications. */
  async run(): Promise<void> {
    const { replication, continuity, acquired } = this.#options;
    const { signal } = this.#failure;
    this.#guard(replication.broken.finally(() => this.outbox && within(SALVAGE_MS, this.outbox.durable())));
    try {
      await unlessAborted(this.#stream(), signal);
    } catch (error) {
      await this.#salvage();
      throw error;
    } finally {
      this.ready = false;
      this.#finish.abort();
      this.#failure.abort(new Error('The connection has ended'));
      const cursor = this.outbox?.deliveredThrough;
      if (cursor) continuity.delivered = positionPrefix(acquired.history) + cursor;
    }
  }

  #guard(work: Promise<unknown>): Promise<unknown> {
    return work.catch((error) => this.#failure.abort(error));
  }

  async #stream(): Promise<void> {
    const { setting, scope, replication, acquired, continuity, destination, stop } = this.#options;
    const starting = AbortSignal.any([stop, this.#failure.signal]);
    const outbox = await this.#openOutbox(starting);
    const parts = await assemble(setting, scope, acquired, {
      output: outbox,
      warned: this.#options.warned,
      onNewRelation: () => this.#looking.wake(),
      onProgress: () => this.#confirming.wake(),
    });
    const { survey, publisher, shapes, copier, records, watch } = parts;
    this.parts = parts;
    this.outbox = outbox;

    await survey.refresh();
    await records.save();
    await this.#adoptPool(parts);
    if (!continuity.streamed) await validateTables(destination, scope, survey, shapes);
    const adoption = { scope, survey, publisher, slot: setting.slot, log: setting.log, signal: starting };
    const added = await adoptSelection(adoption, acquired.own, this.#snapshots());
    continuity.streamed = true;
    await watch.look();
    starting.throwIfAborted();
    this.isStreaming = true;
    replication.consume((message) => this.#handle(parts, message));
    const loops = [this.#guard(this.#keepConfirming(parts, outbox)), this.#guard(this.#keepLooking(parts))];
    if (acquired.until !== null) {
      await unlessAborted(this.#held.opened, stop).catch(() => {});
      return this.#stop(parts, outbox, loops, null);
    }

    const copying = this.#guard(copier.run(this.#finish.signal, this.#failure.signal));
    loops.push(this.#guard(this.#keepBeating(parts, outbox)));
    this.#guard(this.#becomeReady(parts, added, starting).catch((error) => stop.aborted || Promise.reject(error)));
    await unlessAborted(new Promise(() => {}), starting).catch(() => this.#failure.signal.throwIfAborted());
    return this.#stop(parts, outbox, loops, copying);
  }

  async #openOutbox(starting: AbortSignal): Promise<DestinationWriter> {
    const { setting, acquired, continuity, destination } = this.#options;
    const { own, history } = acquired;
    const stored = await destination.resume(starting);
    // A new slot starts after all that the sink holds.
    const known = own.origin === null ? [stored, continuity.delivered, own.stoppedAfter] : [];
    const cursors = known.map((position) => cursorOf(position, history, setting.log));
    return destination.createWriter({
      ...{ runId: own.runId, signal: this.#failure.signal },
      skipThrough: cursors.sort().at(-1) ?? '',
      positionPrefix: positionPrefix(history),
      onFailure: (error) => this.#failure.abort(error),
      onDelivered: () => this.#confirming.wake(),
    });
  }

  /** A chunk that went into the pool while the stream did not name it is copied, like any that was published late. */
  async #adoptPool({ survey, publisher }: Parts): Promise<void> {
    const { setting, scope, acquired } = this.#options;
    if (survey.view.membership.unreadPool.length === 0) return;
    await publisher.owe();
    await editNotes(scope.database, scope.names, (notes) => {
      const own = ownNotes(notes, setting.slot);
      own.pool = withPool(own.pool, acquired.pool);
    });
    await survey.reload();
  }

  /** A stream names its publications when it starts. A temporary slot would not outlast a new start. */
  #requirePool({ survey }: Parts): void {
    if (survey.view.membership.unreadPool.length === 0 || this.#options.setting.temporary) return;
    throw new HypertailError('`hypertail setup` has added publications', {
      remedy: 'They are read from now on.',
      retryable: true,
    });
  }

  #snapshots(): Snapshots {
    const { setting, acquired, continuity } = this.#options;
    const { snapshot, replicationslot } = setting.config.postgresql;
    if (acquired.own.origin === 'lost' && replicationslot.onloss === 'snapshot') return 'all';
    if (snapshot.initial === 'always' && !continuity.streamed) return 'all';
    return snapshot.initial === 'never' ? 'none' : 'new';
  }

  #handle({ capture }: Parts, message: WireMessage): Pending {
    const { until } = this.#options.acquired;
    if (until !== null && !capture.transaction) {
      const next = message.tag === 'begin' ? message.commitLsn : 'lsn' in message ? message.lsn : 0n;
      if (next >= until) return this.#holdAfter(capture.handle({ tag: 'keepalive', lsn: until }));
    }
    if (this.#holdAt === 'nowhere' || (this.#holdAt === 'boundary' && capture.transaction))
      return capture.handle(message);
    return this.#holdAfter(undefined);
  }

  async #holdAfter(pending: Pending): Promise<void> {
    await pending;
    this.#held.open();
    await new Promise(() => {});
  }

  /** A transaction that wrote to a table before it was published commits with those rows missing from the stream. */
  async #becomeReady({ survey, publisher }: Parts, added: readonly number[], signal: AbortSignal): Promise<void> {
    const { setting, scope, acquired } = this.#options;
    const log = setting.log.named('Replicator');
    while (publisher.steps.some(({ relation }) => publisher.baseline.has(relation.oid)))
      await sleep(50, undefined, { signal });
    const roots = added.flatMap((oid) => survey.view.selected.get(oid) ?? []);
    const relations = roots.flatMap(({ root, partitions, chunks }) => [
      ...(partitions ?? [root.oid]),
      ...chunks.map(({ oid }) => oid),
    ]);
    if (relations.length > 0) {
      const onSlow = (writers: readonly LockHolder[]) =>
        log.info(`Waiting for transactions that began before their tables were published: ${describeHolders(writers)}`);
      await outwaitWriters(scope.database, relations, { signal, onSlow });
    }
    signal.throwIfAborted();
    this.ready = true;
    this.readyAtMs = performance.now();
    log.info(
      `Streaming from ${formatLsn(acquired.from)} on the slot ${setting.slot}: ${survey.view.selected.size} tables selected`,
    );
  }

  async #keepLooking(parts: Parts): Promise<void> {
    const { publisher, survey, gate, records, watch, capture } = parts;
    const { signal } = this.#finish;
    let blockedPasses = 0;
    while (!signal.aborted) {
      await publisher.pass();
      this.#requirePool(parts);
      blockedPasses = publisher.blocked.length > 0 ? blockedPasses + 1 : 0;
      if (survey.visibility) gate.unseenBy(survey.visibility);
      await watch.look();
      this.#options.reporter.update(watch.progress);
      await records.tidy(watch.progress);
      capture.routes.prune();
      this.lookedAtMs = performance.now();
      await this.#looking.pause(blockedPasses > 0 ? lockRetryMs(blockedPasses) : LOOK_EVERY_MS, signal);
    }
  }

  async #keepConfirming(parts: Parts, outbox: DestinationWriter): Promise<void> {
    const { signal } = this.#finish;
    const idleMs = IDLE_CONFIRM_EVERY_MS[this.#options.setting.config.statestorage.type];
    while (!signal.aborted) {
      await this.#confirm(parts, outbox);
      await sleep(CONFIRM_EVERY_MS);
      await this.#confirming.pause(parts.ledger.unfinished.length > 0 ? 0 : idleMs, signal);
    }
  }

  async #confirm({ records, ledger, survey, observations }: Parts, outbox: DestinationWriter): Promise<void> {
    await records.save(outbox.durablePosition);
    const { position } = records;
    this.#options.replication.confirm(position);
    ledger.confirmed(position);
    observations.prune(position);
    survey.directory.prune(position);
  }

  async #keepBeating({ gate }: Parts, outbox: DestinationWriter): Promise<void> {
    const { setting, acquired } = this.#options;
    const { interval } = setting.config.sink.heartbeat;
    const { signal } = this.#finish;
    const pause = new WakeableTimer();
    for (let beat = 1; interval > 0 && !signal.aborted; beat++) {
      const id = `heartbeat-${acquired.own.runId}-${beat}`;
      if (outbox.stalledMs < interval)
        await outbox.emitUnordered({ op: 'heartbeat', id, lsn: gate.position, transaction: null });
      await pause.pause(interval, signal);
    }
  }

  /** Delivers what is in flight, as far as time allows, and records exactly where that ended. */
  async #stop(
    parts: Parts,
    outbox: DestinationWriter,
    loops: Promise<unknown>[],
    copying: Promise<unknown> | null,
  ): Promise<void> {
    const { setting, scope, acquired, destination } = this.#options;
    const { gate, capture, records, copier } = parts;
    const patience = (ms: number) => (destination.status.sink.available ? ms : 0);
    this.ready = false;
    this.#finish.abort();
    if (copying && !(await within(patience(STOP_MS.copy), copying))) await copier.abandon();
    if (copying) await within(patience(STOP_MS.stream), gate.passing(await fence(scope.database)).opened);
    this.#holdAt = 'boundary';
    if (capture.transaction) await within(patience(STOP_MS.stream / 4), this.#held.opened);
    this.#holdAt = 'here';
    const isRestart = copying === null && !this.#options.stop.aborted;
    const drained = isRestart
      ? await outbox.durable().then(() => true)
      : await within(patience(STOP_MS.sink), outbox.durable());
    if (!drained)
      setting.log.warn('Stopping before the sink has taken everything; the rest comes again at the next start');
    await within(1000, Promise.all(loops));
    await this.#confirm(parts, outbox);
    await records.saveStop(outbox.deliveredThrough ? positionPrefix(acquired.history) + outbox.deliveredThrough : null);
  }

  /** Confirms what was delivered before a failure, if the connections still allow it. */
  async #salvage(): Promise<void> {
    const { parts, outbox } = this;
    this.#holdAt = 'here';
    if (parts && outbox) await within(SALVAGE_MS, this.#confirm(parts, outbox));
  }
}
