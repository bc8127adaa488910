import { join } from 'node:path';
import { SERVER_USER, startCluster } from './cluster.js';
import { createDatabase, openDatabase, queryOnce } from './database.js';
import { debianRoot } from './debian.js';
import { hasDocker, imagePrograms } from './docker.js';
import { sharedServer } from './shared.js';

const PROGRAMS = ['initdb', 'postgres', 'psql', 'pg_basebackup', 'pg_recvlogical', 'pg_dump', 'pg_restore', 'pgbench'];

/** The first release with the catalog layout in which a chunk is known by its relid. */
const NEW_LAYOUT = '2.29';
const byVersion = new Intl.Collator('en', { numeric: true }).compare;

const EDITIONS = {
  old: {
    variable: 'TEST_TIMESCALE_OLD_URL',
    image: 'timescale/timescaledb-ha:pg17.5-ts2.19.3-oss',
    debian: { suite: 'trixie', major: 17, extensions: ['timescaledb', 'postgis-3', 'pgvector'] },
  },
  new: {
    variable: 'TEST_TIMESCALE_NEW_URL',
    image: 'timescale/timescaledb:latest-pg18-oss',
    debian: { suite: 'forky', major: 18, extensions: ['timescaledb'] },
  },
  'full-old': {
    variable: 'TEST_TIMESCALE_FULL_URL',
    image: 'timescale/timescaledb:2.21.4-pg17',
    pickVersion: (versions) => versions.find((version) => byVersion(version, NEW_LAYOUT) < 0),
  },
  'full-new': {
    variable: 'TEST_TIMESCALE_FULL_URL',
    image: 'timescale/timescaledb:2.29.2-pg17',
    pickVersion: (versions) => versions.findLast((version) => byVersion(version, NEW_LAYOUT) >= 0),
  },
};

function editionOf(name) {
  if (!Object.hasOwn(EDITIONS, name)) throw new Error(`No edition "${name}". Use ${Object.keys(EDITIONS).join(', ')}.`);
  return EDITIONS[name];
}

/** Whether `postgres(name, options)` can be had here. Debian does not package the full edition. */
export function hasPostgres(name, { dedicated = false } = {}) {
  const { debian, variable, pickVersion } = editionOf(name);
  const chosen = process.env.TEST_TIMESCALE_FULL_VERSION;
  if (chosen && pickVersion && !pickVersion([chosen])) return false;
  return Boolean(debian || process.env.TEST_TIMESCALE_FULL_BIN || (!dedicated && process.env[variable]) || hasDocker());
}

/** The folder with an edition's programs. */
export async function programsOf(name) {
  const { debian, image } = editionOf(name);
  if (!debian && process.env.TEST_TIMESCALE_FULL_BIN) return process.env.TEST_TIMESCALE_FULL_BIN;
  if (hasDocker()) return imagePrograms(image, PROGRAMS, SERVER_USER);
  if (!debian) throw new Error(`The ${name} edition needs Docker or a server of yours: see docs/testing.md.`);
  const server = `postgresql-${debian.major}`;
  const bin = `usr/lib/postgresql/${debian.major}/bin`;
  const packages = [server, ...debian.extensions.map((extension) => `${server}-${extension}`)];
  return join(await debianRoot(debian.suite, packages, [bin]), bin);
}

async function startShared(name) {
  const bin = await programsOf(name);
  return { bin, url: (await startCluster(bin)).url };
}

export const sharedPostgres = Object.keys(EDITIONS).map((name) => [`postgres-${name}`, () => startShared(name)]);

async function find(name, options) {
  if (options.dedicated || options.settings) {
    const bin = await programsOf(name);
    return { bin, ...(await startCluster(bin, options)) };
  }
  const url = process.env[editionOf(name).variable];
  if (!url) return sharedServer(`postgres-${name}`, () => startShared(name));
  // Few tests need client programs, so a machine that cannot get them still runs the rest.
  const bin = await programsOf(editionOf(name).debian ? name : 'old').catch(() => undefined);
  return { bin, url };
}

async function extensionVersion(name, url) {
  const { pickVersion } = editionOf(name);
  if (!pickVersion) return undefined;
  if (process.env.TEST_TIMESCALE_FULL_VERSION) return process.env.TEST_TIMESCALE_FULL_VERSION;
  if (!process.env.TEST_TIMESCALE_FULL_URL && !process.env.TEST_TIMESCALE_FULL_BIN) {
    // An image also holds the releases before the one that it is named for.
    return /:([\d.]+)-/.exec(editionOf(name).image)[1];
  }
  const { rows } = await queryOnce(
    url,
    "SELECT version FROM pg_available_extension_versions WHERE name = 'timescaledb'",
  );
  const versions = rows.map((row) => row.version).sort(byVersion);
  const version = pickVersion(versions);
  if (!version)
    throw new Error(`${name} needs a TimescaleDB on its side of ${NEW_LAYOUT}; the server has ${versions}.`);
  return version;
}

function describe(server, version) {
  const { hostname, port } = new URL(server.url);
  return {
    ...server,
    host: hostname,
    port: Number(port || 5432),
    version,
    query: (sql, params) => queryOnce(server.url, sql, params),
    createDatabase: (options) => createDatabase(server.url, { version, ...options }),
    database: (name) => openDatabase(server.url, name),
    standby:
      server.standby && (async (options) => describe({ ...server, ...(await server.standby(options)) }, version)),
  };
}

/** A PostgreSQL with TimescaleDB: the run's shared one, or with `dedicated` or `settings` one of the caller's own. */
export async function postgres(name = 'old', options = {}) {
  const server = await find(name, options);
  return describe(server, await extensionVersion(name, server.url));
}
