import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Logger } from '../logger.ts';
import { backoffMs } from '../waiting.ts';
import { SQLSTATE, sqlState } from './errors.ts';
import { describeHolders, type LockHolder } from './locks.ts';
import type { Database } from './side-channel.ts';
import type { Queryable } from './sql.ts';

/** Most locks are gone by the second retry, which is not worth a line in the log. */
const QUIET_ATTEMPTS = 2;
const LONGEST_RETRY_MS = 1000;
const REMIND_EVERY_ATTEMPTS = 60;

export const lockRetryMs = (attempt: number): number => Math.min(backoffMs(attempt), LONGEST_RETRY_MS);

export interface LockWait {
  /** Completes "Waiting for a lock on". */
  what: string;
  holders(): Promise<readonly LockHolder[]>;
  log: Logger;
}

/** Repeats `work` for as long as it runs into its lock timeout. Between attempts nobody queues behind it. */
export async function retryWhileLocked<T>(work: () => Promise<T>, { what, holders, log }: LockWait): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await work();
    } catch (error) {
      if (sqlState(error) !== SQLSTATE.lockNotAvailable) throw error;
    }
    if (attempt % REMIND_EVERY_ATTEMPTS === QUIET_ATTEMPTS + 1) {
      const found = await holders().catch(() => []);
      log.warn(`Waiting for a lock on ${what}, which ${describeHolders(found)} holds`);
    }
    await sleep(lockRetryMs(attempt));
  }
}

/** Runs a statement or transaction again when a lock is not free, and leaves the connection to others meanwhile. */
export class RetryingDatabase implements Database {
  /** For a caller that has other work to go on with when a lock is not free. */
  readonly once: Database;
  readonly #wait: LockWait;

  constructor(database: Database, wait: LockWait) {
    this.once = database;
    this.#wait = wait;
  }

  query<R extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<R>> {
    return retryWhileLocked(() => this.once.query<R>(sql, values), this.#wait);
  }

  transaction<T>(begin: string, work: (db: Queryable) => Promise<T>): Promise<T> {
    return retryWhileLocked(() => this.once.transaction(begin, work), this.#wait);
  }
}
