import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { connectionError, type Parameters, parseConnectionString } from './conninfo.ts';
import type { Environment } from './settings.ts';
import { nearMiss } from './spelling.ts';

/** The keywords that take effect, each with the variable that stands in for it. */
const VARIABLES = new Map(
  Object.entries({
    host: 'PGHOST',
    hostaddr: 'PGHOSTADDR',
    port: 'PGPORT',
    dbname: 'PGDATABASE',
    user: 'PGUSER',
    password: 'PGPASSWORD',
    passfile: 'PGPASSFILE',
    service: 'PGSERVICE',
    options: 'PGOPTIONS',
    application_name: 'PGAPPNAME',
    connect_timeout: 'PGCONNECT_TIMEOUT',
    channel_binding: 'PGCHANNELBINDING',
    gssencmode: 'PGGSSENCMODE',
    require_auth: 'PGREQUIREAUTH',
    requirepeer: 'PGREQUIREPEER',
    sslmode: 'PGSSLMODE',
    sslnegotiation: 'PGSSLNEGOTIATION',
    sslrootcert: 'PGSSLROOTCERT',
    sslcert: 'PGSSLCERT',
    sslkey: 'PGSSLKEY',
    sslcrl: 'PGSSLCRL',
    ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
    ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
  }),
);

const KEYWORDS = [
  ...VARIABLES.keys(),
  ...['sslpassword', 'keepalives', 'keepalives_idle', 'fallback_application_name'],
  // Hypertail decides these for itself, or they tune what its driver does not have.
  ...['replication', 'client_encoding', 'target_session_attrs', 'load_balance_hosts', 'sslcompression', 'sslsni'],
  ...['keepalives_interval', 'keepalives_count', 'tcp_user_timeout', 'krbsrvname', 'gsslib'],
  ...['statement_cache_capacity', 'description_cache_capacity', 'default_query_exec_mode'],
];

/** The classic tool's driver sends what it does not know to the server, so its users' strings may have these. */
export const isServerSetting = (keyword: string) =>
  /^(search_path|timezone|datestyle|\w+_timeout|\w*work_mem|timescaledb\.\w+)$/i.test(keyword) &&
  !KEYWORDS.includes(keyword);

/** The string, then its service, then the PG* variables, as in libpq. Empty values are left out. */
export function resolveParameters(connection: string, env: Environment): Parameters {
  const written = parseConnectionString(connection);
  const database = written.get('database');
  if (written.delete('database') && database) written.set('dbname', database);
  const service = written.get('service') || env.PGSERVICE;
  const fromEnvironment = [...VARIABLES].map(([keyword, variable]) => [keyword, env[variable] ?? ''] as const);
  const all = [...fromEnvironment, ...(service ? readService(service, env) : []), ...written];
  const parameters = new Map([...new Map(all)].filter(([, value]) => value !== ''));
  if (written.size === 0 && !['host', 'hostaddr', 'dbname'].some((keyword) => parameters.has(keyword))) {
    throw connectionError('is not set', 'Set it in the file that --config names, or as POSTGRESQL_CONNECTION.');
  }
  for (const [keyword, value] of parameters) checkKeyword(keyword, value);
  return parameters;
}

function checkKeyword(keyword: string, value: string): void {
  if (['require_auth', 'requirepeer'].includes(keyword) || (keyword === 'gssencmode' && value === 'require')) {
    throw connectionError(`asks for ${keyword}, which Hypertail cannot enforce`, 'Use sslmode=verify-full instead.');
  }
  if (KEYWORDS.includes(keyword) || isServerSetting(keyword) || keyword.startsWith('pool_')) return;
  const meant = nearMiss(keyword.toLowerCase(), KEYWORDS);
  throw connectionError(
    meant ? `has an unknown parameter that resembles ${meant}` : 'has a parameter that is not one of libpq’s',
    meant ? 'Correct its spelling.' : "Remove it. A server setting goes in options='-c name=value'.",
  );
}

/** The path of one of libpq's files in the home folder, if it is there. */
export function homeFile(env: Environment, name: string): string | undefined {
  const path = env.HOME && join(env.HOME, name);
  return path && existsSync(path) ? path : undefined;
}

export function readParameterFile(keyword: string, path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    // Someone may have put the key itself where its path belongs.
    const shown = path.includes('-----') ? '' : ` ${path}`;
    const problem = `needs the ${keyword} file${shown}, which cannot be read (${(error as NodeJS.ErrnoException).code})`;
    throw connectionError(problem, 'Check the path, and that this user may read it.');
  }
}

function readService(service: string, env: Environment): [string, string][] {
  const path = env.PGSERVICEFILE || homeFile(env, '.pg_service.conf');
  const lines = (path ? readParameterFile('service', path) : '').split('\n').map((line) => line.trim());
  const start = lines.indexOf(`[${service}]`);
  if (start < 0) {
    throw connectionError(
      `names the service ${service}, which is not defined`,
      'Add it to ~/.pg_service.conf or PGSERVICEFILE.',
    );
  }
  const end = lines.findIndex((line, i) => i > start && line.startsWith('['));
  return lines.slice(start + 1, end < 0 ? undefined : end).flatMap((line): [string, string][] => {
    const [, keyword, value = ''] = /^(\w+)\s*=\s*(.*)$/.exec(line) ?? [];
    return keyword ? [[keyword, value]] : [];
  });
}

/** The first line of a password file that fits host, port, database and user. libpq ignores one that others can read. */
export function passwordFromFile(path: string | undefined, wanted: readonly string[]): string | undefined {
  const stats = path ? statSync(path, { throwIfNoEntry: false }) : undefined;
  if (!path || !stats?.isFile() || (process.platform !== 'win32' && stats.mode & 0o077)) return undefined;
  const unescaped = (field = '') => field.replace(/\\(.)/g, '$1');
  for (const line of readParameterFile('passfile', path).split(/\r?\n/)) {
    const fields = [...`${line}:`.matchAll(/((?:\\.|[^:\\])*):/g)].map(([, field]) => field);
    const fits = wanted.every((value, i) => fields[i] === '*' || unescaped(fields[i]) === value);
    if (fits) return unescaped(fields[wanted.length]);
  }
  return undefined;
}
