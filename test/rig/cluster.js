import { appendFile, chown, copyFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isRoot } from './cache.js';
import { certificates } from './certificates.js';
import { queryOnce, uniqueName } from './database.js';
import { hasDocker } from './docker.js';
import { freePort, LOOPBACK } from './ports.js';
import { run, scratchFolder, startDaemon } from './processes.js';
import { waitFor } from './wait.js';

/** PostgreSQL refuses to run as root, so root runs it as nobody. */
export const SERVER_USER = isRoot ? { uid: 65534, gid: 65534 } : {};

const SHUTDOWN_SIGNALS = { smart: 'SIGTERM', fast: 'SIGINT', immediate: 'SIGQUIT' };

const DEFAULT_SETTINGS = {
  listen_addresses: LOOPBACK,
  wal_level: 'logical',
  shared_preload_libraries: 'timescaledb',
  'timescaledb.telemetry_level': 'off',
  'timescaledb.max_background_workers': 60,
  max_worker_processes: 80,
  max_connections: 300,
  max_replication_slots: 100,
  max_wal_senders: 100,
  max_locks_per_transaction: 256,
  max_prepared_transactions: 10,
  timezone: 'UTC',
  jit: 'off',
  // Tests crash processes and never the machine, so what the kernel holds is safe.
  fsync: 'off',
};

// Under Docker the container changes user, and the client has to stay who it is to reach the engine.
const asServer = (folder) => ({ cwd: folder, ...(hasDocker() ? {} : SERVER_USER) });

async function giveToServer(path) {
  if (isRoot) await chown(path, SERVER_USER.uid, SERVER_USER.gid);
}

async function tlsSettings(folder) {
  const { ca, cert, key } = await certificates();
  const ownKey = join(folder, 'server.key');
  await copyFile(key, ownKey);
  await giveToServer(ownKey);
  return { ssl: 'on', ssl_ca_file: ca, ssl_cert_file: cert, ssl_key_file: ownKey };
}

/** Creates and starts a cluster from the programs in `bin`. `network` is another host, as bench/network.js makes one. */
export async function startCluster(bin, { settings, tls, password, hba = [], network } = {}) {
  const folder = scratchFolder('pg', SERVER_USER);
  const data = join(folder, 'data');
  const flags = ['--locale=C', '--encoding=UTF8', '--username=postgres', '--no-sync'];
  if (password) {
    await writeFile(join(folder, 'password'), password);
    flags.push(`--pwfile=${join(folder, 'password')}`);
  }
  await run(join(bin, 'initdb'), [...flags, data], asServer(folder));

  const method = password ? 'scram-sha-256' : 'trust';
  const rules = ['all', 'replication'].flatMap((what) => [`local ${what} all trust`, `host ${what} all all ${method}`]);
  await writeFile(join(data, 'pg_hba.conf'), [...hba, ...rules, ''].join('\n'));
  return serve(
    { bin, folder, password, network },
    { ...DEFAULT_SETTINGS, ...(tls && (await tlsSettings(folder))), ...settings },
  );
}

async function serve({ bin, folder, password, network }, settings) {
  const host = network?.host ?? LOOPBACK;
  const port = await freePort();
  const data = join(folder, 'data');
  const lines = Object.entries({
    ...settings,
    ...(network && { listen_addresses: host }),
    port,
    unix_socket_directories: folder,
  }).map(([name, value]) => `${name} = '${String(value).replaceAll("'", "''")}'\n`);
  await appendFile(join(data, 'postgresql.conf'), lines.join(''));

  // The socket lets the rig in whatever a test has done to the rules for TCP.
  const adminUrl = `postgres://postgres@${encodeURIComponent(folder)}:${port}/postgres`;
  const admin = (sql, params) => queryOnce(adminUrl, sql, params);
  const command = [join(bin, 'postgres'), ['-D', data]];
  const [file, args] = network?.wrap(...command, SERVER_USER) ?? command;
  const daemon = await startDaemon({
    file,
    args,
    folder,
    isReady: () => admin('SELECT 1'),
    options: { ...(network ? { cwd: folder } : asServer(folder)), lastSignal: SHUTDOWN_SIGNALS.immediate },
  });
  const stop = (mode = 'fast') => daemon.stop(SHUTDOWN_SIGNALS[mode]);

  /** Changes settings that a reload is enough for. */
  async function configure(changes) {
    for (const [name, value] of Object.entries(changes)) await admin(`ALTER SYSTEM SET ${name} = '${value}'`);
    await admin('SELECT pg_reload_conf()');
  }

  async function standby({ syncSlots = true, settings: ownSettings } = {}) {
    const copy = scratchFolder('pg', SERVER_USER);
    const slot = uniqueName('standby');
    const source = `host=${folder} port=${port} user=postgres dbname=postgres application_name=${slot}`;
    const flags = ['--checkpoint=fast', '--no-sync', '--no-manifest', '--create-slot', `--slot=${slot}`];
    await run(join(bin, 'pg_basebackup'), [...flags, '-d', source, '-D', join(copy, 'data')], asServer(copy));
    await writeFile(join(copy, 'data', 'postgresql.auto.conf'), '');
    await writeFile(join(copy, 'data', 'standby.signal'), '');
    const follow = { primary_conninfo: source, primary_slot_name: slot, hot_standby_feedback: 'on' };
    const replica = await serve(
      { bin, folder: copy, password },
      { ...follow, sync_replication_slots: syncSlots ? 'on' : 'off', ...ownSettings },
    );
    // Otherwise a logical reader could get ahead of the standby and see commits that a promotion undoes.
    if (syncSlots) await configure({ synchronized_standby_slots: slot });
    return { ...replica, slot, slotSynced: (name) => waitForSync(name, admin, replica.admin) };
  }

  return {
    ...daemon,
    url: `postgres://postgres${password ? `:${encodeURIComponent(password)}` : ''}@${host}:${port}/postgres`,
    socketFolder: folder,
    admin,
    stop,
    kill: () => stop('immediate'),
    async restart(mode) {
      await stop(mode);
      await daemon.start();
    },
    configure,
    standby,
    async promote() {
      const { rows } = await admin('SELECT pg_promote() AS promoted');
      if (!rows[0].promoted) throw new Error(`The standby was not promoted:\n${daemon.log().slice(-2000)}`);
    },
  };
}

/** Waits until a standby holds a copy of a failover slot that would survive a promotion. */
async function waitForSync(name, onPrimary, onStandby) {
  const usable = 'slot_name = $1 AND synced AND NOT temporary AND invalidation_reason IS NULL';
  const isSynced = async () => {
    // The slot has to pass a record of the running transactions first, which is otherwise written every 15 s.
    await onPrimary('SELECT pg_log_standby_snapshot()');
    // The worker that copies slots naps for up to 30 s, and a reload wakes it.
    await onStandby('SELECT pg_reload_conf()');
    return (await onStandby(`SELECT FROM pg_replication_slots WHERE ${usable}`, [name])).rowCount > 0;
  };
  await waitFor(isSynced, { timeoutMs: 300_000, intervalMs: 100, what: `slot ${name} to reach the standby` });
}
