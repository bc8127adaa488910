/** The settings that Hypertail's statements rely on, and the two ways to apply them: to a session or to a transaction. */
import type pg from 'pg';
import { literal } from './sql.ts';

/** Pinned on every connection, so that a value's text does not depend on the server's or the role's settings. */
export const SESSION_SETTINGS = {
  client_encoding: 'UTF8',
  DateStyle: 'ISO,YMD',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  standard_conforming_strings: 'on',
  search_path: 'pg_catalog',
} as const;

/** Values by the name of their setting. The value of `search_path` is the name of one schema, without quotes. */
export type Settings = Record<string, string>;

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

/** Selects the name and value of each wanted setting that this server knows. */
function knownSettings(extra: Settings): string {
  const values = Object.entries({ ...SESSION_SETTINGS, ...WORKING_SETTINGS, ...extra })
    .map(([name, value]) => `(${literal(name)}, ${literal(value)})`)
    .join(', ');
  // A SQL_ASCII database may hold bytes that are not UTF-8, and converting them would fail the whole stream.
  return `
    SELECT name, CASE WHEN name = 'client_encoding' AND pg_catalog.current_setting('server_encoding') = 'SQL_ASCII'
      THEN 'SQL_ASCII' ELSE value END AS value
    FROM (VALUES ${values}) AS wanted (name, value) WHERE pg_catalog.current_setting(name, true) IS NOT NULL`;
}

/**
 * Applies the settings to the session if `condition`, an SQL expression, holds there, and tells whether it did.
 * It takes no parameters, so a replication connection can run it.
 */
export async function pinSession(client: pg.Client, extra: Settings, condition = 'true'): Promise<boolean> {
  const { rowCount } = await client.query(`
    SELECT pg_catalog.set_config(name, CASE name WHEN 'search_path' THEN pg_catalog.quote_ident(value) ELSE value END, false)
    FROM (${knownSettings(extra)}) AS known WHERE ${condition}`);
  return Boolean(rowCount);
}

/**
 * Statements that apply the settings to one transaction. They go before its BEGIN, in the same message, and BEGIN
 * takes them into its transaction: https://www.postgresql.org/docs/current/protocol-flow.html#PROTOCOL-FLOW-MULTI-STATEMENT
 *
 * Unlike `SELECT set_config(...)`, SET takes no snapshot, so the transaction can still choose its isolation level and
 * take its locks first.
 */
export async function transactionSettings(client: pg.Client, extra: Settings): Promise<string> {
  const { rows } = await client.query<{ name: string; value: string; standby: boolean }>(
    `SELECT name, value, pg_catalog.pg_is_in_recovery() AS standby FROM (${knownSettings(extra)}) AS known`,
  );
  // The transaction has already read the default_transaction_* settings when the first SET runs.
  const mode = `SET TRANSACTION ISOLATION LEVEL READ COMMITTED${rows[0]?.standby ? '' : ', READ WRITE'}`;
  return [mode, ...rows.map(({ name, value }) => `SET LOCAL ${name} = ${literal(value)}`)].join('; ');
}
