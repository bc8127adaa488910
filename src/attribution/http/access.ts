import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { configError, type Settings } from '../config.ts';
import { HttpError } from './reply.ts';

const isLoopback = (host: string) => /^(localhost|127(\.\d{1,3}){3}|\[::1\])$/i.test(host);

export function parseListen({ listen, token }: Pick<Settings, 'listen' | 'token'>): { host: string; port: number } {
  const [, host, port] = /^(\[[^\]]+\]|[^:]*):(\d{1,5})$/.exec(listen) ?? [];
  if (host === undefined || Number(port) > 65_535) {
    throw configError('attribution.listen is not host:port', 'Write it as "127.0.0.1:8090".');
  }
  if (token === '' && !isLoopback(host)) {
    throw configError(
      `attribution.listen is ${listen}, which other machines can reach, and there is no token`,
      'Set attribution.token or ATTRIBUTION_TOKEN, or listen on 127.0.0.1.',
    );
  }
  return { host: host.replace(/^\[|\]$/g, '') || '0.0.0.0', port: Number(port) };
}

const digest = (text: string) => createHash('sha256').update(text).digest();

export function authorize({ headers }: IncomingMessage, token: string): void {
  if (token === '') {
    // Otherwise any web page could read the API, by pointing a name of its own at 127.0.0.1.
    if (isLoopback((headers.host ?? 'localhost').replace(/:\d+$/, ''))) return;
    throw new HttpError(403, 'Without attribution.token, the API answers only to localhost');
  }
  const given = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1] ?? '';
  if (timingSafeEqual(digest(given), digest(token))) return;
  throw new HttpError(401, 'Send attribution.token as "Authorization: Bearer TOKEN"', { 'www-authenticate': 'Bearer' });
}
