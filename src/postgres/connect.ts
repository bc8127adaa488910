import pg from 'pg';
import { postgresFailure, sqlState } from './errors.ts';
import { literal } from './sql.ts';
import { SESSION_SETTINGS } from './tuple.ts';

export interface Attempt {
  client: pg.ClientConfig;
  /** Names the server without any secret. */
  description: string;
}

const CONNECT_TIMEOUT_MS = 10_000;

/** Settings of a role or database that would break a copy, or silently shorten it. */
const WORKING_SETTINGS = {
  statement_timeout: '0',
  lock_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  idle_session_timeout: '0',
  transaction_timeout: '0',
  default_transaction_isolation: 'read committed',
  default_transaction_read_only: 'off',
  quote_all_identifiers: 'off',
  row_security: 'off',
  jit: 'off',
  'timescaledb.enable_transparent_decompression': 'on',
};

const DISABLE_LOAD = 'timescaledb.disable_load';

/**
 * A compressed value is printed by the TimescaleDB library that wrote it, and a process can load only one. So a
 * connection that decodes must not load the current one first, or it never gets past a batch from before an update.
 */
export const FOR_DECODING = { [DISABLE_LOAD]: 'on' };

/** Pins the settings that this server knows. It takes no parameters, so a replication connection can run it. */
export async function pinSettings(client: pg.Client, extra: Record<string, string> = {}): Promise<void> {
  // Any other statement would load the library.
  if (DISABLE_LOAD in extra) await client.query(`SET ${DISABLE_LOAD} = on`);
  const values = Object.entries({ ...SESSION_SETTINGS, ...WORKING_SETTINGS, ...extra })
    .map(([name, value]) => `(${literal(name)}, ${literal(value)})`)
    .join(', ');
  // A SQL_ASCII database may hold bytes that are not UTF-8, and converting them would fail the whole stream.
  await client.query(`
    SELECT pg_catalog.set_config(name, value, false) FROM (VALUES ${values}) AS pinned (name, value)
    WHERE pg_catalog.current_setting(name, true) IS NOT NULL;
    SELECT pg_catalog.set_config('client_encoding', 'SQL_ASCII', false)
    WHERE pg_catalog.current_setting('server_encoding') = 'SQL_ASCII'`);
}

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

/** Connects by the first attempt that works, and tells which, so that further connections reach the same server. */
export async function connectFirst(
  attempts: readonly Attempt[],
  settings?: Record<string, string>,
): Promise<{ client: pg.Client; attempt: Attempt }> {
  let failure: { error: unknown; attempt: Attempt } | undefined;
  const severalHosts = new Set(attempts.map(({ description }) => description)).size > 1;
  for (const attempt of attempts) {
    const config = clientConfig(attempt);
    const client = new pg.Client(config);
    // A connection's failure also rejects its pending or next statement, which is where it is handled.
    client.on('error', () => {});
    const deadline = setTimeout(() => sever(client), (config.connectionTimeoutMillis ?? 0) + 1000);
    try {
      await client.connect();
      await pinSettings(client, settings);
      if (severalHosts && (await client.query('SELECT WHERE pg_is_in_recovery()')).rowCount) {
        throw new Error('it is a standby');
      }
      return { client, attempt };
    } catch (error) {
      sever(client);
      // What a server said explains more than a refused socket or a missing TLS does.
      if (!failure || !sqlState(failure.error)) failure = { error, attempt };
    } finally {
      clearTimeout(deadline);
    }
  }
  throw postgresFailure(failure?.error, `Cannot connect to PostgreSQL at ${failure?.attempt.description}`);
}

export const connect = async (attempts: readonly Attempt[]): Promise<pg.Client> =>
  (await connectFirst(attempts)).client;
