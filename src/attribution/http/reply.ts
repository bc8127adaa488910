import { slices } from '../model/collections.ts';
import type { Answer } from '../query/answer.ts';

type Headers = Record<string, string>;

export interface Reply {
  status: number;
  headers: Headers;
  /** In pieces, which are made as the client takes them. */
  body: Iterable<string | Buffer>;
}

export class HttpError extends Error {
  readonly status: number;
  readonly headers: Headers;

  constructor(status: number, message: string, headers: Headers = {}) {
    super(message);
    this.status = status;
    this.headers = headers;
  }
}

export function reply(status: number, type: string, body: string | Buffer, headers: Headers = {}): Reply {
  return { status, headers: { 'content-type': `${type}; charset=utf-8`, ...headers }, body: [body] };
}

const line = (value: unknown) => `${JSON.stringify(value)}\n`;

export const json = (status: number, value: unknown, headers?: Headers): Reply =>
  reply(status, 'application/json', line(value), headers);

/** A result on each line. When results are left out, a last line says so: nobody should have to look for that. */
export function ndjson({ results, next_cursor, ...summary }: Answer): Reply {
  function* body() {
    for (const slice of slices(results, 500)) yield slice.map(line).join('');
    const { truncated, warnings } = summary;
    if (truncated || next_cursor !== null) yield line({ truncated, warnings, next_cursor });
  }
  const headers = { 'content-type': 'application/x-ndjson', 'attribution-summary': JSON.stringify(summary) };
  return { status: 200, headers, body: body() };
}
