import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { connectionAttempts } from '../../src/config/connection.ts';
import { HypertailError } from '../../src/errors.ts';
import { refusal, saved } from './support.js';

const attempts = (connection, env = {}, password = '') =>
  connectionAttempts({ connection, password, timeout: 30 }, env);
const client = (...args) => attempts(...args)[0].client;

test.for([
  ['postgres://me:pw@db:6543/x', { user: 'me', password: 'pw', host: 'db', port: 6543, database: 'x' }],
  ['postgresql://me@db', { port: 5432, database: 'me', application_name: 'hypertail' }],
  ['postgres://me:p@s:s?#@db/x', { password: 'p@s:s?#', host: 'db' }],
  ['postgres://me@[::1]:6543/x', { host: '::1', port: 6543 }],
  ['postgres://me@%2Frun%2Fpg/x?sslmode=require', { host: '/run/pg', ssl: false }],
  ['postgres:///x?host=/run/pg&user=me&port=1', { host: '/run/pg', user: 'me', port: 1, database: 'x' }],
  ['postgres://me@db/x?replication=database&pool_max_conns=4', { database: 'x' }],
  ['postgres://me@db/x?search_path=a,%20b', { options: '-c search_path=a,\\ b' }],
  [" host = db  user=me password='a \\'b\\\\' dbname=x\n", { host: 'db', password: "a 'b\\", database: 'x' }],
  ['host=db user=me password=a=b database=x', { password: 'a=b', database: 'x' }],
  ['host=db hostaddr=127.0.0.1 user=me', { host: '127.0.0.1', ssl: { servername: 'db' } }],
  ['host=db user=me', { connectionTimeoutMillis: 30_000 }],
  [
    'host=db user=me connect_timeout=3 application_name=cdc',
    { connectionTimeoutMillis: 3000, application_name: 'cdc' },
  ],
])('%j is read as libpq reads it', ([connection, expected]) => {
  expect(client(connection)).toMatchObject(expected);
});

test('any user, password and database survive both forms', () => {
  const text = fc.string({ minLength: 1, unit: fc.constantFrom(...'ab@:/?#%&= \'"\\\n+é𝄞') });
  const quoted = (value) => `'${value.replace(/['\\]/g, '\\$&')}'`;
  fc.assert(
    fc.property(text, text, text, (user, password, database) => {
      const url = (values) => `postgres://${values[0]}:${values[1]}@db/${values[2]}`;
      const pairs = (values) => `host=db user=${values[0]} password=${values[1]} dbname=${values[2]}`;
      const given = [user, password, database];
      for (const connection of [url(given.map(encodeURIComponent)), pairs(given.map(quoted))]) {
        expect(client(`${connection}`, { PGSSLMODE: 'disable' })).toMatchObject({ user, password, database });
      }
    }),
    { seed: 1, numRuns: 300 },
  );
});

test('any string is read or refused with exit code 6', () => {
  const pieces = fc.constantFrom('postgres://', 'host=', 'port=', 'user=', 'sslmode=', 'db', '1', ..."@:/?%&=,[] '\\");
  fc.assert(
    fc.property(fc.array(pieces, { maxLength: 12 }), (list) => {
      try {
        return attempts(list.join(''), { PGSSLMODE: 'disable' }).every(({ client: { port } }) => port > 0);
      } catch (error) {
        return error instanceof HypertailError && error.exitCode === 6;
      }
    }),
    { seed: 1, numRuns: 3000 },
  );
});

test('several hosts are tried in order, each as the sslmode says', () => {
  const order = (connection) => attempts(connection).map(({ client: { host, port, ssl } }) => [host, port, !!ssl]);
  expect(order('postgres://me@a:1,b/x')).toEqual([
    ['a', 1, true],
    ['a', 1, false],
    ['b', 5432, true],
    ['b', 5432, false],
  ]);
  expect(order('host=a,b port=7 user=me sslmode=require')).toEqual([
    ['a', 7, true],
    ['b', 7, true],
  ]);
});

describe('the gaps in the string', () => {
  const env = { PGHOST: 'envhost', PGPORT: '7', PGUSER: 'envuser', PGDATABASE: 'envdb', PGPASSWORD: 'envpw' };

  test('are filled by PG* variables, which are enough alone', () => {
    expect(attempts('', env)[0].description).toBe('envuser@envhost:7/envdb');
    expect(attempts('postgres://me@db', env)[0].description).toBe('me@db:7/envdb');
  });

  test('are filled by the service before the variables', () => {
    const PGSERVICEFILE = saved('services', '[other]\nuser=no\n[mine]\n# note\nhost=svc\nport=8\n[last]\nuser=no\n');
    expect(attempts('service=mine port=9', { ...env, PGSERVICEFILE })[0].description).toBe('envuser@svc:9/envdb');
  });

  test('take the password from the key, the string, the variable and the file, in that order', () => {
    const lines = '# note\nother:*:*:*:no\ndb:5432:*:me:fi\\:le\n*:*:*:*:no\n';
    const files = { PGPASSFILE: saved('pgpass', lines, { mode: 0o600 }) };
    const both = { ...files, PGPASSWORD: 'variable' };
    expect(client('postgres://me:string@db', both, 'key').password).toBe('key');
    expect(client('postgres://me:string@db', both).password).toBe('string');
    expect(client('postgres://me@db', both).password).toBe('variable');
    expect(client('postgres://me@db', files).password).toBe('fi:le');
  });

  test('are not filled from a password file that others can read', async () => {
    const { password } = client('postgres://me@db', { PGPASSFILE: saved('open', '*:*:*:*:pw', { mode: 0o644 }) });
    expect((await refusal(password)).text).toContain('asks for a password for me@db:5432/me');
  });
});

test.for([
  ['', 'is not set'],
  ['mysql://db/x', 'does not start with postgres://'],
  ['localhost:5432', 'has no key=value pair at character 1'],
  ["host=db password='open", 'has no key=value pair at character 9'],
  ['postgres://db:port/x', 'has a host or port that cannot be read'],
  ['host=db port=70000', 'out of range'],
  ['host=a,b,c port=1,2', 'has 2 ports for 3 hosts'],
  ['host=db sslmod=require', 'resembles sslmode'],
  ['host=db sslmode=on', 'Use one of disable, allow, prefer, require, verify-ca, verify-full'],
  ['host=db sslmode=require sslrootcert=system', 'weak sslmode'],
  ['host=db sslrootcert=/no/such.pem', 'needs the sslrootcert file /no/such.pem'],
  [`host=db sslrootcert=${saved('ca.der', 'binary')}`, 'sslrootcert is not PEM'],
  ['host=db gssencmode=require', 'cannot enforce'],
  ['service=absent', 'which is not defined'],
])('wrong string %# is refused', async ([connection, problem]) => {
  expect(await refusal(() => attempts(connection))).toEqual({ text: expect.stringContaining(problem), exitCode: 6 });
});
