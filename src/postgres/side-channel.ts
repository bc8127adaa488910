import type pg from 'pg';
import { HypertailError } from '../errors.ts';
import { SerialQueue } from '../waiting.ts';
import { type Attempt, type Connection, openConnection, unanswered } from './connect.ts';
import { SQLSTATE, sqlState } from './errors.ts';
import { inTransaction, type Queryable } from './sql.ts';

/** A smart shutdown waits for ordinary connections, and shows only when a new one is refused. */
const RENEW_AFTER_MS = 10_000;

/** A request that waits for a lock makes the user's requests queue behind it, so it is given up and made again. */
export const LOCK_TIMEOUT_MS = 20;

/** Runs statements and transactions, one at a time. */
export interface Database extends Queryable {
  transaction<T>(begin: string, work: (db: Queryable) => Promise<T>): Promise<T>;
}

/** The ordinary connection beside a stream, shared by all that needs one briefly. */
export class SideChannel implements Database {
  readonly attempt: Attempt;
  readonly #timeoutMs: number;
  #connection: Connection;
  #connectedAtMs = performance.now();
  readonly #queue = new SerialQueue();
  #closed = false;

  private constructor(connection: Connection, timeoutMs: number) {
    this.#connection = connection;
    this.attempt = connection.attempt;
    this.#timeoutMs = timeoutMs;
  }

  static async open(attempts: readonly Attempt[], timeoutMs: number): Promise<SideChannel> {
    return new SideChannel(await openConnection(attempts, settingsFor(timeoutMs)), timeoutMs);
  }

  query<R extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<R>> {
    return this.#serially(() => this.#timed<R>(sql, values));
  }

  transaction<T>(begin: string, work: (db: Queryable) => Promise<T>): Promise<T> {
    const db: Queryable = { query: (sql, values) => this.#timed(sql, values) };
    return this.#serially(() => inTransaction(db, begin, () => work(db)));
  }

  close(): void {
    this.#closed = true;
    this.#connection.close();
  }

  #serially<T>(work: () => Promise<T>): Promise<T> {
    return this.#queue.run(() => this.#renewIfOld().then(work));
  }

  async #renewIfOld(): Promise<void> {
    // A pooler hides the shutdown, and a second connection could wait for a place in its pool.
    if (this.#connection.isPooled) return;
    if (this.#closed || performance.now() - this.#connectedAtMs < RENEW_AFTER_MS) return;
    this.#connectedAtMs = performance.now();
    try {
      const renewed = await openConnection([this.attempt], settingsFor(this.#timeoutMs));
      (this.#closed ? renewed : this.#connection).close();
      this.#connection = renewed;
    } catch (error) {
      if (error instanceof HypertailError && sqlState(error.cause) === SQLSTATE.cannotConnectNow) throw error;
    }
  }

  async #timed<R extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<R>> {
    const connection = this.#connection;
    let isOverdue = false;
    const deadline = setTimeout(() => {
      isOverdue = true;
      connection.close();
    }, 2 * this.#timeoutMs);
    try {
      return await connection.query<R>(sql, values);
    } catch (error) {
      throw isOverdue && connection.isPooled ? unanswered(this.attempt, error) : error;
    } finally {
      clearTimeout(deadline);
    }
  }
}

const settingsFor = (timeoutMs: number) => ({
  lock_timeout: String(LOCK_TIMEOUT_MS),
  // A backend whose client has vanished must not keep its locks.
  idle_in_transaction_session_timeout: String(2 * timeoutMs),
  // A synchronous standby that is down must not stop the stream.
  synchronous_commit: 'local',
});
