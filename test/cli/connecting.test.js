import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { connectionAttempts } from '../../src/config/connection.ts';
import { connect } from '../../src/postgres/connect.ts';
import { capture, certificates, postgres } from '../rig/index.js';
import { hypertail } from '../support/index.js';
import { CLEAN_ENV, createMetrics, expectRefusal, SECRET, streaming } from './support.js';

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];

let server;
let database;
let files;
let nextId = 1;

beforeAll(async () => {
  files = await certificates();
  const hba = [
    'hostnossl all tls_only all reject',
    'hostssl all plain_only all reject',
    'hostssl all postgres all cert',
  ];
  server = await postgres('new', { dedicated: true, tls: true, password: SECRET, hba });
  database = await server.createDatabase();
  await createMetrics(database);
  await database.query(`
    CREATE ROLE either LOGIN SUPERUSER PASSWORD '${SECRET}';
    CREATE ROLE tls_only LOGIN SUPERUSER PASSWORD '${SECRET}';
    CREATE ROLE plain_only LOGIN SUPERUSER PASSWORD '${SECRET}';
    CREATE ROLE no_replication LOGIN PASSWORD '${SECRET}';
    CREATE ROLE no_rights LOGIN REPLICATION PASSWORD '${SECRET}'`);
});

/** A later pair replaces an earlier one. `hostaddr` lets `host` be a name that the certificate lacks. */
const conninfo = (pairs) =>
  `host=localhost hostaddr=127.0.0.1 port=${server.port} dbname=${database.name} password=${SECRET} ${pairs}`;

/** Streams one insert, and tells whether the replication connection was encrypted. */
async function streamsEncrypted(config, env) {
  const streamer = await hypertail(config, { env: { ...CLEAN_ENV, HOME: server.folder, ...env } });
  await streamer.ready();
  const id = nextId++;
  await database.query('INSERT INTO metrics VALUES ($1)', [id]);
  await streamer.until(() => streamer.lines.some(({ payload }) => payload.after.id === id));
  const [{ ssl }] = await database.rows(
    'SELECT ssl FROM pg_stat_ssl JOIN pg_replication_slots ON pid = active_pid WHERE slot_name = $1',
    [config.postgresql.replicationslot.name],
  );
  expect(await streamer.stop()).toBe(0);
  return ssl;
}

describe('TLS', () => {
  test.for(['disable', 'prefer', 'verify-full'])('with sslmode=%s, changes are streamed', async (mode) => {
    const config = streaming(conninfo(`user=either sslmode=${mode} sslrootcert=${files.ca}`));
    expect(await streamsEncrypted(config)).toBe(mode !== 'disable');
  });

  test('a backlog arrives whole and in order, though each message is a read of its own', async () => {
    const config = streaming(conninfo('user=either sslmode=require'));
    const streamer = await hypertail(config, { env: { ...CLEAN_ENV, HOME: server.folder } });
    await streamer.ready();
    const ids = Array.from({ length: 40_000 }, () => nextId++);
    await database.query('INSERT INTO metrics SELECT unnest($1::int[])', [ids]);
    await streamer.until(() => streamer.lines.length >= ids.length);
    expect(streamer.lines.map(({ payload }) => payload.after.id)).toEqual(ids);
  });

  test.for(SSL_MODES)('sslmode=%s connects, encrypts and refuses exactly when psql does', async (mode) => {
    const sql = 'SELECT ssl::text FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
    const situations = [
      `user=tls_only sslrootcert=${files.ca}`,
      `user=plain_only sslrootcert=${files.ca}`,
      'user=tls_only',
      `user=tls_only sslrootcert=${files.otherCa}`,
      `user=tls_only sslrootcert=${files.ca} host=another.invalid`,
    ];
    for (const situation of situations) {
      const connection = conninfo(`${situation} sslmode=${mode}`);
      const client = await connect(connectionAttempts({ connection, password: '', timeout: 30 }, {})).catch(() => {});
      const ours = client ? (await client.query(sql)).rows[0].ssl : '';
      await client?.end();
      const env = { ...process.env, ...CLEAN_ENV, PGSSLMODE: mode, HOME: server.folder };
      const psql = await capture(join(server.bin, 'psql'), ['-XAtc', sql, connection], { env });
      expect(ours, `${situation}: ${psql.stderr}`).toBe(psql.stdout.trim());
    }
  });

  test('PG* variables alone are enough, with a client certificate', async () => {
    const env = {
      ...{ PGHOST: '127.0.0.1', PGPORT: String(server.port), PGDATABASE: database.name, PGUSER: 'postgres' },
      ...{ PGSSLMODE: 'verify-full', PGSSLROOTCERT: files.ca, PGSSLCERT: files.clientCert, PGSSLKEY: files.clientKey },
    };
    expect(await streamsEncrypted(streaming(''), env)).toBe(true);
  });
});

test('PGPASSWORD completes a URL, and a socket’s folder can be the host', async () => {
  const url = `postgres://tls_only@127.0.0.1:${server.port}/${database.name}`;
  expect(await streamsEncrypted(streaming(url), { PGPASSWORD: SECRET })).toBe(true);
  const local = `host=${server.socketFolder} port=${server.port} user=postgres dbname=${database.name}`;
  expect(await streamsEncrypted(streaming(local))).toBe(false);
});

test.for([
  ['a wrong password', () => `user=either password=${SECRET}x`, /password authentication failed.* Check the user/],
  ['no password', () => "user=either password=''", /asks for a password .* Set postgresql\.password/],
  ['a missing database', () => 'user=either dbname=absent', /does not exist\. Name an existing database/],
  ['another CA', () => `user=either sslmode=verify-ca sslrootcert=${files.otherCa}`, /certificate.* sslrootcert/],
  [
    'a name that the certificate lacks',
    () => `user=either host=another.invalid sslmode=verify-full sslrootcert=${files.ca}`,
    /another\.invalid.* a name that its certificate has/,
  ],
  ['no client certificate', () => 'user=postgres sslmode=require', /requires a valid client certificate.* sslcert/],
  ['a key of another certificate', () => `sslcert=${files.clientCert} sslkey=${files.key}`, /sslkey belongs to/, 6],
  ['no right to replicate', () => 'user=no_replication', /ALTER ROLE "?no_replication"? .*REPLICATION/, 16],
  ['no right to publish', () => 'user=no_rights', /hypertail setup/, 16],
  ['no extension', () => 'user=either dbname=postgres', /CREATE EXTENSION timescaledb/, 17],
])('%s gives one plain message and its exit code', ([, pairs, says, code]) => {
  const config = streaming(conninfo(pairs()), { postgresql: { publication: { name: 'refused' } } });
  return expectRefusal({ config, env: { HOME: server.folder }, says, code });
});

describe('a server with default settings', () => {
  let plain;
  beforeAll(async () => {
    plain = await (await postgres('new', { settings: { wal_level: 'replica' } })).createDatabase();
    await createMetrics(plain);
  });

  test('is refused for its wal_level', () =>
    expectRefusal({ config: streaming(plain.url), code: 16, says: /wal_level.*logical.*restart/ }));

  test('is refused when TLS is required', () =>
    expectRefusal({ config: streaming(`${plain.url}?sslmode=require`), says: /does not support SSL.* sslmode/ }));
});
