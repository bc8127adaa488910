import { setTimeout as sleep } from 'node:timers/promises';
import { formatLsn } from '../change/lsn.ts';
import type { Destination } from '../destination/destination.ts';
import { explain, type HypertailError } from '../errors.ts';
import { ProgressReporter } from '../ops/progress.ts';
import type { Phase, Status } from '../ops/status.ts';
import { isConnectionFailure, postgresFailure } from '../postgres/errors.ts';
import { Replication } from '../postgres/replication.ts';
import { backoffMs, unlessAborted } from '../waiting.ts';
import { acquire, awaitTurn, type Continuity } from './acquire.ts';
import { undecodableTable } from './extension-update.ts';
import { requireReplicationRight, requireServer } from './requirements.ts';
import { Session } from './session.ts';
import { type Connected, type Setting, withDatabase } from './setting.ts';

const REMIND_EVERY_MS = 60_000;
/** After a stream has lasted this long, the back-off starts anew. */
const STEADY_MS = 1000;

/** Streams until it is stopped, connecting again as often as it takes. */
export class Streamer {
  readonly continuity: Continuity = {
    systemId: null,
    walsender: null,
    delivered: null,
    madeSlot: false,
    madePublications: false,
    streamed: false,
    undecodable: null,
  };
  readonly #setting: Setting;
  readonly #destination: Destination;
  readonly #reporter: ProgressReporter;
  readonly #warned = new Set<string>();
  #phase: Phase = 'starting';
  #session: Session | null = null;
  #reconnects = 0;
  /** Until the server and the sink have both been reached, a failure is taken for a wrong setting. */
  #established = false;

  constructor(setting: Setting, destination: Destination) {
    this.#setting = setting;
    this.#destination = destination;
    this.#reporter = new ProgressReporter(setting.log.named('Snapshotter'));
  }

  async run(stop: AbortSignal): Promise<void> {
    const log = this.#setting.log.named('Replicator');
    let failures = 0;
    let reminded = { text: '', atMs: 0 };
    stop.addEventListener('abort', () => {
      this.#phase = 'stopping';
    });
    while (!stop.aborted) {
      const failure = await this.#connection(stop);
      const session = this.#session;
      this.#session = null;
      this.#reporter.close();
      if (!failure) continue;
      if (stop.aborted) return log.warn(`The stop was not clean, so some events may come again: ${failure.message}`);
      if (!failure.retryable || !this.#established) throw failure;
      if (session) this.continuity.undecodable = undecodableTable(failure);
      failures = performance.now() - (session?.readyAtMs ?? Infinity) > STEADY_MS ? 1 : failures + 1;
      if (failures === 1 || failure.message !== reminded.text || performance.now() - reminded.atMs > REMIND_EVERY_MS) {
        log.warn(`Reconnecting. ${explain(failure)}`);
        reminded = { text: failure.message, atMs: performance.now() };
      }
      this.#phase = 'reconnecting';
      this.#reconnects++;
      await sleep(backoffMs(failures), undefined, { signal: stop }).catch(() => {});
    }
  }

  status(): Status {
    const { slot: name } = this.#setting;
    const { isStuck, ...delivery } = this.#destination.status;
    const session = this.#session;
    const { watch, records } = session?.parts ?? {};
    const ready = session?.ready ?? false;
    return {
      phase: ready && this.#phase !== 'stopping' ? 'streaming' : this.#phase,
      ready,
      stuck: isStuck ? 'the sink has left a call unanswered' : this.#stuck(),
      slot: {
        name,
        confirmedLsn: records ? formatLsn(records.position) : null,
        lagBytes: watch?.slot?.lagBytes ?? null,
        retainedWalBytes: watch?.slot?.retainedWalBytes ?? null,
      },
      lagSeconds: session?.outbox?.lagSeconds ?? 0,
      ...delivery,
      reconnects: this.#reconnects,
      snapshots: watch?.progress ?? [],
      gaps: watch?.gaps ?? [],
    };
  }

  #stuck(): string | null {
    const { postgresql } = this.#setting.config;
    const idleMs = this.#session?.ready ? performance.now() - this.#session.lookedAtMs : 0;
    return idleMs > Math.max(300, 10 * postgresql.timeout) * 1000 ? 'the catalog is no longer being watched' : null;
  }

  /** Resolves to the failure that ended it, if any. */
  async #connection(stop: AbortSignal): Promise<HypertailError | null> {
    // Before the stream has begun there is nothing to finish, so a stop does not wait for the server.
    const early = new AbortController();
    const abortEarly = () => this.#session?.isStreaming || early.abort();
    stop.addEventListener('abort', abortEarly);
    try {
      await unlessAborted(
        withDatabase(this.#setting, (scope) => this.#stream(scope, stop, early.signal)),
        early.signal,
      );
      return null;
    } catch (error) {
      if (early.signal.aborted) return null;
      if (!isConnectionFailure(error)) throw error;
      return postgresFailure(error, 'The connection to PostgreSQL failed');
    } finally {
      stop.removeEventListener('abort', abortEarly);
    }
  }

  async #stream(scope: Connected, stop: AbortSignal, signal: AbortSignal): Promise<void> {
    const setting = this.#setting;
    const { continuity } = this;
    const destination = this.#destination;
    requireServer(scope);
    requireReplicationRight(scope);
    if (!this.#established) await destination.open(signal);
    const onStandby = () => {
      if (this.#phase !== 'standby')
        setting.log.info(`Another instance has the slot ${setting.slot}; waiting as its standby`);
      this.#phase = 'standby';
      this.#established = true;
    };
    const acquisition = { setting, scope, continuity, signal, onStandby };
    await awaitTurn(acquisition);
    const replication = await Replication.connect(scope.attempt, setting.config.postgresql.timeout * 1000);
    this.#established = true;
    const hangUp = () => replication.close();
    signal.addEventListener('abort', hangUp);
    try {
      const acquired = await acquire(acquisition, replication);
      if (this.#phase === 'standby') this.#phase = 'starting';
      this.#session = new Session({
        ...{ setting, scope, replication, acquired, continuity, destination, stop },
        reporter: this.#reporter,
        warned: this.#warned,
      });
      await this.#session.run();
    } finally {
      await replication.end();
    }
  }
}
