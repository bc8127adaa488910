import { fatal } from './failures.ts';

/** Splits `host`, `host:port` or `[v6]:port`. */
export function parseAddress(address: string, defaultPort: number, key: string): { host: string; port: number } {
  const match = /^(?:\[([\da-f:.]+)\]|([\w.-]*))(?::(\d+))?$/i.exec(address.trim());
  const port = Number(match?.[3] ?? defaultPort);
  // The text stays out of the error: a URL put here by mistake may hold a password.
  if (!match || port < 1 || port > 65535) throw fatal(`${key} holds no valid address`, 'Write it as host:port.');
  return { host: match[1] || match[2] || 'localhost', port };
}

/** Splits each `name=value` of a list. */
export function parsePairs(pairs: readonly string[], key: string): [name: string, value: string][] {
  return pairs.map((pair, index) => {
    const equals = pair.indexOf('=');
    if (equals < 1) throw fatal(`entry ${index + 1} of ${key} has no name`, 'Write it as name=value.');
    return [pair.slice(0, equals).trim(), pair.slice(equals + 1)];
  });
}

export function parseUrl(text: string, schemes: readonly string[], key: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname || !schemes.includes(url.protocol.slice(0, -1))) {
    throw fatal(`${key} is not a valid URL`, `Write it as ${schemes.map((s) => `${s}://host:port`).join(' or ')}.`);
  }
  return url;
}
