import { EXIT, HypertailError } from '../errors.ts';

/** libpq's keywords and their values. */
export type Parameters = Map<string, string>;

const FORMS = 'Write postgres://user@host:5432/database or "host=… user=… dbname=…".';

/** No part of the string is ever quoted: when it is malformed, any part may be the password. */
export const connectionError = (problem: string, remedy = FORMS) =>
  new HypertailError(`postgresql.connection ${problem}`, { remedy, exitCode: EXIT.connectionString });

/** Reads either of libpq's forms: https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-CONNSTRING */
export function parseConnectionString(text: string): Parameters {
  const source = text.trim();
  const scheme = /^postgres(ql)?:\/\//i.exec(source);
  if (scheme) return parseUrl(source.slice(scheme[0].length));
  if (/^[\w:+]+:\/\//.test(source))
    throw connectionError('is a URL that does not start with postgres:// or postgresql://');
  return parsePairs(source);
}

function parsePairs(source: string): Parameters {
  const parameters: Parameters = new Map();
  let end = 0;
  for (const match of source.matchAll(/([\w.]+)\s*=\s*(?:'((?:\\.|[^'\\])*)'|(?!')((?:\\.|[^\s\\])+|$))\s*/gsy)) {
    const [whole, keyword = '', quoted, bare = ''] = match;
    // To libpq `user= password=abc` names the user "password=abc", and a user's name is logged.
    if (/^\w+=/.test(bare) && /^[^=]*=\s/.test(whole)) {
      throw connectionError(`has a key without a value at character ${end + 1}`, "Write an empty value as ''.");
    }
    parameters.set(keyword, (quoted ?? bare).replace(/\\(.)/gs, '$1'));
    end += whole.length;
  }
  if (end === source.length) return parameters;
  throw connectionError(
    `has no key=value pair at character ${end + 1}`,
    `${FORMS} A value with spaces goes in single quotes.`,
  );
}

const ENCODE = 'Percent-encode @ / ? % and spaces in the URL’s parts, or give the password as postgresql.password.';

/** `URL` cannot read several hosts, nor a user without a host. */
function parseUrl(source: string): Parameters {
  const [, credentials, hosts = '', database = '', query = ''] =
    /^(?:((?:[^/?:]*:[^/]*|[^/?]*))@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(source) ?? [];
  // Otherwise the pieces of a password with a slash would be taken for a port and a database, and be logged.
  if (database.includes('@')) throw connectionError('has an @ after the host', ENCODE);
  const addresses = hosts.split(',').map((address) => {
    const [whole, bracketed, host, port = ''] = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/.exec(address) ?? [];
    if (whole === undefined) throw connectionError('has a host or port that cannot be read', ENCODE);
    return { host: bracketed ?? host, port };
  });
  const [user = '', ...password] = (credentials ?? '').split(':');
  const parts = Object.entries({
    user,
    password: password.join(':'),
    host: addresses.map(({ host }) => host).join(','),
    port: addresses.map(({ port }) => port).join(','),
    dbname: database,
  });
  const parameters: Parameters = new Map(
    parts.filter(([, value]) => value).map(([key, value]) => [key, decode(value)]),
  );
  for (const pair of query.split('&').filter(Boolean)) {
    const [keyword = '', ...value] = pair.split('=');
    if (value.length === 0) throw connectionError('has a URL parameter without a value', ENCODE);
    if (pair === 'ssl=true') parameters.set('sslmode', 'require');
    else parameters.set(decode(keyword), decode(value.join('=')));
  }
  return parameters;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw connectionError('has a % that starts no valid escape', ENCODE);
  }
}
