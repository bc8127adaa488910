import { onTestFinished } from 'vitest';
import { connectTo } from '../../rig/database.js';
import { pgbouncer, withUrl } from '../../rig/index.js';

const POOL_SIZE = 3;

/** All that one client of a pool can leave in a session for the next. */
const SESSION_STATE = `
  SELECT pg_backend_pid() AS pid, jsonb_build_object(
    'settings', (SELECT jsonb_object_agg(name, setting) FROM pg_settings),
    'locks', (SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'),
    'temporary schema', pg_my_temp_schema(),
    'slots', (SELECT count(*) FROM pg_replication_slots WHERE active_pid = pg_backend_pid()),
    'prepared statements', (SELECT count(*) FROM pg_prepared_statements),
    'cursors', (SELECT count(*) FROM pg_cursors),
    'channels', (SELECT count(*) FROM pg_listening_channels())) AS state`;

async function stateOf(client) {
  // PL/pgSQL adds its settings to the list when a session first uses it.
  return (await client.query(`DO $$ BEGIN END $$; ${SESSION_STATE}`))[1].rows[0];
}

/**
 * A PgBouncer that an application shares with Hypertail. It never resets a session, so that a leak shows in session
 * mode too. The application looks at `size` sessions, and in statement mode it can hold only one. `spare` places are
 * for replication connections, for which PgBouncer would otherwise close idle sessions.
 */
export async function sharedPool(release, databaseUrl, mode, options = {}) {
  const { size = mode === 'statement' ? 1 : POOL_SIZE, spare = 0, ...settings } = options;
  const defaults = { pool_mode: mode, default_pool_size: size + spare, server_reset_query: '', server_round_robin: 1 };
  const pooler = await pgbouncer(release, databaseUrl, { ...defaults, ...settings });
  onTestFinished(() => pooler.kill());
  // PgBouncer 1.18 itself leaves any client's name in the session for a client that gives none.
  const connect = () => connectTo(withUrl(pooler.url, { search: '?application_name=shop' }));

  /** The process ids and states of all the pool's sessions, as the application finds them. */
  async function sessions() {
    const clients = await Promise.all(Array.from({ length: size }, connect));
    const found = [];
    for (const client of clients) {
      if (size > 1) await client.query('BEGIN');
      found.push(await stateOf(client));
    }
    for (const client of clients) {
      if (size > 1) await client.query('COMMIT');
      await client.end();
    }
    return { pids: found.map(({ pid }) => pid).sort(), states: found.map(({ state }) => state) };
  }

  /** The states that the application meets as its statements go round the pool between those of a running stream. */
  async function statesInPassing() {
    const client = await connect();
    const states = [];
    while (states.length < size) states.push((await stateOf(client)).state);
    await client.end();
    return states;
  }

  return { url: pooler.url, sessions, statesInPassing };
}
