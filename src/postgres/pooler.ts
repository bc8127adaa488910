/** Recognises a connection pooler such as PgBouncer, and runs statements through one without changing its sessions. */
import type pg from 'pg';
import { SerialQueue } from '../waiting.ts';
import { PoolerError, SQLSTATE, sqlState } from './errors.ts';
import { type Settings, transactionSettings } from './session-settings.ts';
import { inTransaction, type Queryable } from './sql.ts';

/**
 * An SQL condition that holds only when the client talks to the server process itself. At login PostgreSQL sends its
 * process id for cancel requests. A pooler has no process to name yet, so it sends a number of its own.
 * https://www.postgresql.org/docs/current/protocol-message-formats.html#PROTOCOL-MESSAGE-FORMATS-BACKENDKEYDATA
 */
export function isDirectSql(client: pg.Client): string {
  const { processID } = client as pg.Client & { processID: number | null };
  return `pg_catalog.pg_backend_pid() = ${processID ?? 0}`;
}

const STARTS_TRANSACTION = /^\s*(BEGIN|START TRANSACTION)\b/i;

/**
 * Runs every statement in a transaction that carries the settings, because between two transactions a pooler may lend
 * the session to another client. A statement outside the caller's own transaction gets one to itself.
 */
export class PooledStatements implements Queryable {
  readonly #client: pg.Client;
  readonly #settings: string;
  readonly #queue = new SerialQueue();
  #isInTransaction = false;

  private constructor(client: pg.Client, settings: string) {
    this.#client = client;
    this.#settings = settings;
    client.connection.prependListener('readyForQuery', ({ status }: { status: string }) => {
      this.#isInTransaction = status !== 'I';
    });
  }

  /** Rejects with a `PoolerError` if the pooler allows no transactions. */
  static async on(client: pg.Client, settings: Settings, description: string): Promise<PooledStatements> {
    const statements = new PooledStatements(client, await transactionSettings(client, settings));
    try {
      await statements.query('SELECT');
    } catch (error) {
      // PgBouncer gives all its errors one code, so only the text tells this one from an outage.
      if (sqlState(error) !== SQLSTATE.protocolViolation || !/statement pooling/.test(String(error))) throw error;
      throw new PoolerError(
        `The connection pooler at ${description} is in statement mode, which allows no transactions`,
        {
          remedy: 'Connect to PostgreSQL directly, or use a pool with pool_mode = transaction or session.',
          cause: error,
        },
      );
    }
    return statements;
  }

  query<R extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<R>> {
    return this.#queue.run(async () => {
      try {
        return await this.#run<R>(sql, values);
      } catch (error) {
        // An error arrives before the transaction status that the next statement depends on.
        await this.#client.query('').catch(() => {});
        throw error;
      }
    });
  }

  #run<R extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<R>> {
    const client = this.#client;
    if (this.#isInTransaction) return client.query<R>(sql, values);
    if (STARTS_TRANSACTION.test(sql)) return client.query<R>(`${this.#settings}; ${sql}`, values);
    return inTransaction(client, `${this.#settings}; BEGIN`, () => client.query<R>(sql, values));
  }
}
