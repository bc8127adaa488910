import { setTimeout as sleep } from 'node:timers/promises';
import { undecodableTable } from '../catalog/extension-update.ts';
import { formatLsn } from '../change/lsn.ts';
import type { Config } from '../config/schema.ts';
import type { Destination } from '../destination/destination.ts';
import { explain, type HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import { ProgressReporter } from '../ops/progress.ts';
import type { Phase, Status } from '../ops/status.ts';
import { isConnectionFailure, postgresFailure } from '../postgres/errors.ts';
import { Replication } from '../postgres/replication.ts';
import { backoffMs, unlessAborted } from '../waiting.ts';
import { SlotAcquirer } from './acquire.ts';
import type { Source, SourceConnection } from './connection.ts';
import { requireReplicationRight, requireServer } from './requirements.ts';
import { Session } from './session.ts';

const REMIND_EVERY_MS = 60_000;
/** After a stream has lasted this long, the back-off starts anew. */
const STEADY_MS = 1000;

/** Streams until it is stopped, connecting again as often as it takes. */
export class Streamer {
  readonly acquirer: SlotAcquirer;
  readonly #source: Source;
  readonly #config: Config;
  readonly #log: Logger;
  readonly #destination: Destination;
  readonly #reporter: ProgressReporter;
  readonly #warned = new Set<string>();
  #phase: Phase = 'starting';
  #session: Session | null = null;
  /** What the last session hands on to the next. */
  #last: { delivered: string | null; isFirst: boolean; undecodable: number | null } = {
    delivered: null,
    isFirst: true,
    undecodable: null,
  };
  #reconnects = 0;
  /** Until the server and the sink have both been reached, a failure is taken for a wrong setting. */
  #established = false;

  constructor(source: Source, destination: Destination, config: Config, log: Logger) {
    [this.#source, this.#destination, this.#config, this.#log] = [source, destination, config, log];
    this.acquirer = new SlotAcquirer(config.postgresql, log);
    this.#reporter = new ProgressReporter(log.named('Snapshotter'));
  }

  async run(stop: AbortSignal): Promise<void> {
    const log = this.#log.named('Replicator');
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
      if (session) {
        const delivered = session.delivered ?? this.#last.delivered;
        this.#last = {
          delivered,
          isFirst: this.#last.isFirst && !session.isPrepared,
          undecodable: undecodableTable(failure),
        };
      }
      if (!failure) continue;
      if (stop.aborted) return log.warn(`The stop was not clean, so some events may come again: ${failure.message}`);
      if (!failure.retryable || !this.#established) throw failure;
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
    const session = this.#session;
    const { capture, writer } = session?.running ?? {};
    const { isStuck, ...delivery } = this.#destination.status;
    const ready = session?.lifecycle.state === 'ready';
    const unpolledMs = ready ? performance.now() - session.polledAtMs : 0;
    const isUnpolled = unpolledMs > Math.max(300, 10 * this.#config.postgresql.timeout) * 1000;
    return {
      phase: ready && this.#phase !== 'stopping' ? 'streaming' : this.#phase,
      ready,
      stuck: isStuck
        ? 'the sink has left a call unanswered'
        : isUnpolled
          ? 'the catalog is no longer being watched'
          : null,
      slot: {
        name: this.#source.slot,
        confirmedLsn: capture ? formatLsn(capture.saver.position) : null,
        auditedLsn: capture ? formatLsn(capture.auditedPosition) : null,
        lagBytes: session?.slot?.lagBytes ?? null,
        retainedWalBytes: session?.slot?.retainedWalBytes ?? null,
      },
      lagSeconds: Math.max(capture?.lagSeconds ?? 0, writer?.lagSeconds ?? 0),
      ...delivery,
      reconnects: this.#reconnects,
      snapshots: capture?.progress ?? [],
      owed: capture?.owed ?? null,
      gaps: capture?.gaps.all ?? [],
    };
  }

  /** Resolves to the failure that ended it, if any. */
  async #connection(stop: AbortSignal): Promise<HypertailError | null> {
    // Before the stream has begun there is nothing to finish, so a stop does not wait for the server.
    const early = new AbortController();
    const abortEarly = () => (this.#session?.lifecycle.state ?? 'preparing') !== 'preparing' || early.abort();
    stop.addEventListener('abort', abortEarly);
    try {
      await unlessAborted(
        this.#source.connect((connection) => this.#stream(connection, stop, early.signal)),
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

  async #stream(connection: SourceConnection, stop: AbortSignal, signal: AbortSignal): Promise<void> {
    const [config, destination, log] = [this.#config, this.#destination, this.#log];
    requireServer(connection);
    requireReplicationRight(connection.server);
    if (!this.#established) await destination.open(signal);
    await this.acquirer.waitUntilFree(connection, signal, () => {
      if (this.#phase !== 'standby')
        log.info(`Another instance has the slot ${this.#source.slot}; waiting as its standby`);
      this.#phase = 'standby';
      this.#established = true;
    });
    const replication = await Replication.connect(connection.attempt, config.postgresql.timeout * 1000);
    this.#established = true;
    signal.addEventListener('abort', () => replication.close());
    try {
      const acquired = await this.acquirer.acquire(connection, replication, this.#last.undecodable, signal);
      if (this.#phase === 'standby') this.#phase = 'starting';
      const { delivered, isFirst } = this.#last;
      const [reporter, warned] = [this.#reporter, this.#warned];
      this.#session = new Session({
        config,
        connection,
        replication,
        acquired,
        destination,
        delivered,
        isFirst,
        reporter,
        warned,
        log,
      });
      await this.#session.run(stop);
    } finally {
      await replication.end();
    }
  }
}
