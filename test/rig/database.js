import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { waitFor } from './wait.js';

/** A name that no other test has, fit for a database, a role, a slot, a stream or a topic prefix. */
export const uniqueName = (prefix = 'test') => `${prefix}_${randomBytes(5).toString('hex')}`;

/** `url` with some of `pathname`, `port`, `username`, `password` and `search` replaced. */
export const withUrl = (url, parts) => Object.assign(new URL(url), parts).href;

// Tests stop servers and drop databases under open connections. The next query reports that.
const ignoreErrors = (emitter) => emitter.on('error', () => {});

export async function connectTo(url) {
  const client = ignoreErrors(new pg.Client(url));
  await client.connect();
  return client;
}

/** Runs one statement on a connection of its own. */
export async function queryOnce(url, sql, params) {
  const client = await connectTo(url);
  try {
    return await client.query(sql, params);
  } finally {
    await client.end();
  }
}

/** A handle on a database that exists. */
export function openDatabase(serverUrl, name) {
  const url = withUrl(serverUrl, { pathname: `/${encodeURIComponent(name)}` });
  // One connection, so that a session's settings and an open transaction last from one query to the next.
  let session;
  const clients = new Set();

  async function connect() {
    const client = await connectTo(url);
    clients.add(client);
    client.once('end', () => clients.delete(client));
    return client;
  }

  async function openSession() {
    const forget = () => {
      session = undefined;
    };
    try {
      return (await connect()).once('error', forget);
    } catch (error) {
      forget();
      throw error;
    }
  }

  let previous = Promise.resolve();
  function query(sql, params) {
    const result = previous.then(async () => {
      session ??= await openSession();
      return session.query(sql, params);
    });
    previous = result.catch(() => {});
    return result;
  }

  async function close() {
    session = undefined;
    await Promise.all([...clients].map((client) => client.end()));
  }

  async function drop() {
    await close();
    const slots = 'FROM pg_replication_slots WHERE database = $1';
    const attempt = async () => {
      await queryOnce(serverUrl, `SELECT pg_terminate_backend(active_pid) ${slots}`, [name]);
      await queryOnce(serverUrl, `SELECT pg_drop_replication_slot(slot_name) ${slots}`, [name]);
      return queryOnce(serverUrl, `DROP DATABASE IF EXISTS ${pg.escapeIdentifier(name)} WITH (FORCE)`);
    };
    await waitFor(attempt, { timeoutMs: 30_000, what: `database ${name} to be dropped` });
  }

  return { url, name, query, rows: async (sql, params) => (await query(sql, params)).rows, connect, close, drop };
}

export async function createDatabase(serverUrl, options = {}) {
  const { name = uniqueName(), timescale = true, version, extensions = [], encoding = 'UTF8', owner } = options;
  const clauses = [`TEMPLATE template0 ENCODING ${pg.escapeLiteral(encoding)}`];
  if (encoding !== 'UTF8') clauses.push("LOCALE 'C'");
  if (owner) clauses.push(`OWNER ${pg.escapeIdentifier(owner)}`);
  await queryOnce(serverUrl, `CREATE DATABASE ${pg.escapeIdentifier(name)} ${clauses.join(' ')}`);

  const database = openDatabase(serverUrl, name);
  if (timescale) {
    await queryOnce(
      database.url,
      `CREATE EXTENSION timescaledb ${version ? `VERSION ${pg.escapeLiteral(version)}` : ''}`,
    );
  }
  for (const extension of extensions)
    await queryOnce(database.url, `CREATE EXTENSION ${pg.escapeIdentifier(extension)}`);
  return database;
}
