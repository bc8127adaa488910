import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { SERVER_USER } from './cluster.js';
import { withUrl } from './database.js';
import { debianRoot } from './debian.js';
import { freePort, LOOPBACK } from './ports.js';
import { scratchFolder, startDaemon } from './processes.js';

/** Debian 12 has PgBouncer 1.18. Debian 13 has 1.24, and replication connections pass through it from 1.23. */
const SUITES = { old: 'bookworm', new: 'trixie' };

export async function pgbouncerProgram(release) {
  return join(await debianRoot(SUITES[release], ['pgbouncer'], ['usr/sbin']), 'usr/sbin/pgbouncer');
}

/**
 * A PgBouncer of the caller's own, `old` or `new`, in front of the database at `databaseUrl`. `settings` go into its
 * `[pgbouncer]` section. Its `url` reaches the same database as the same user.
 */
export async function pgbouncer(release, databaseUrl, settings = {}) {
  const file = await pgbouncerProgram(release);
  const { hostname, port: serverPort, username, password, pathname } = new URL(databaseUrl);
  const folder = scratchFolder('pgbouncer', SERVER_USER);
  const port = await freePort();
  const [config, users] = [join(folder, 'pgbouncer.ini'), join(folder, 'users.txt')];
  const all = {
    listen_addr: LOOPBACK,
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'trust',
    auth_file: users,
    ...settings,
  };
  const lines = [
    '[databases]',
    `${pathname.slice(1)} = host=${hostname} port=${serverPort || 5432}`,
    '[pgbouncer]',
    ...Object.entries(all).map(([name, value]) => `${name} = ${value}`),
  ];
  await writeFile(config, `${lines.join('\n')}\n`);
  await writeFile(users, `"${decodeURIComponent(username)}" "${decodeURIComponent(password)}"\n`);
  // Like PostgreSQL, it refuses to run as root.
  const isReady = (log) => log.includes('process up');
  const daemon = await startDaemon({ file, args: [config], folder, isReady, options: SERVER_USER });
  return { ...daemon, url: withUrl(databaseUrl, { hostname: LOOPBACK, port }) };
}
