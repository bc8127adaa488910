import pg from 'pg';
import { PoolerError, postgresFailure, sqlState } from './errors.ts';
import { isDirectSql, PooledStatements } from './pooler.ts';
import { pinSession, type Settings } from './session-settings.ts';
import type { Queryable } from './sql.ts';

export interface Attempt {
  client: pg.ClientConfig;
  /** Names the server without any secret. */
  description: string;
}

const CONNECT_TIMEOUT_MS = 10_000;

/** Drops a connection at once. `end` would wait for a server that may never answer. */
export function sever(client: pg.Client): void {
  void client.end().catch(() => {});
  client.connection.stream.destroy();
}

export const clientConfig = (attempt: Attempt): pg.ClientConfig => ({
  keepAlive: true,
  ...attempt.client,
  connectionTimeoutMillis: attempt.client.connectionTimeoutMillis || CONNECT_TIMEOUT_MS,
});

/** An ordinary connection whose statements run under Hypertail's settings, directly or through a pooler. */
export interface Connection extends Queryable {
  /** Through a pooler, the settings hold on the client only inside a transaction that `query` has begun. */
  readonly client: pg.Client;
  /** The attempt that worked, so that further connections reach the same server. */
  readonly attempt: Attempt;
  /** If so, nothing may be left in the session when a transaction ends, and the next may run in another process. */
  readonly isPooled: boolean;
  close(): void;
}

/** The statement that pins the settings also checks for a pooler, so a direct connection needs one round trip. */
async function prepare(client: pg.Client, attempt: Attempt, settings: Settings): Promise<Connection> {
  const isPooled = !(await pinSession(client, settings, isDirectSql(client)));
  const statements: Queryable = isPooled ? await PooledStatements.on(client, settings, attempt.description) : client;
  return {
    client,
    attempt,
    isPooled,
    query: (sql, values) => statements.query(sql, values),
    close: () => sever(client),
  };
}

/** A pooler whose server connections are all taken lets a client log in, and then queues its statements. */
export const unanswered = ({ description }: Attempt, cause: unknown): PoolerError =>
  new PoolerError(`PostgreSQL at ${description} accepted the connection, but did not answer a statement in time`, {
    remedy: 'If that is a connection pooler, its pool may be full: raise pool_size, or connect to PostgreSQL directly.',
    retryable: true,
    cause,
  });

/** Connects by the first attempt that works. Its statements have no time limit. */
export async function openConnection(attempts: readonly Attempt[], settings: Settings = {}): Promise<Connection> {
  let failure: { error: unknown; attempt: Attempt } | undefined;
  const severalHosts = new Set(attempts.map(({ description }) => description)).size > 1;
  for (const attempt of attempts) {
    const config = clientConfig(attempt);
    const client = new pg.Client(config);
    // A connection's failure also rejects its pending or next statement, which is where it is handled.
    client.on('error', () => {});
    let isOverdue = false;
    const giveUp = () => {
      isOverdue = true;
      sever(client);
    };
    const deadline = setTimeout(giveUp, (config.connectionTimeoutMillis ?? 0) + 1000);
    try {
      await client.connect();
      const connection = await prepare(client, attempt, settings);
      if (severalHosts && (await connection.query('SELECT WHERE pg_is_in_recovery()')).rowCount) {
        throw new Error('it is a standby');
      }
      return connection;
    } catch (error) {
      sever(client);
      // What a server said explains more than a refused socket or a missing TLS does.
      const wasAnswered = failure && (sqlState(failure.error) || failure.error instanceof PoolerError);
      if (!wasAnswered) failure = { error: isOverdue ? unanswered(attempt, error) : error, attempt };
    } finally {
      clearTimeout(deadline);
    }
  }
  throw postgresFailure(failure?.error, `Cannot connect to PostgreSQL at ${failure?.attempt.description}`);
}

/** The bare client. Through a pooler it has none of the settings, so prefer `openConnection`. */
export const connect = async (attempts: readonly Attempt[]): Promise<pg.Client> =>
  (await openConnection(attempts)).client;
