import { createHash } from 'node:crypto';
import { z } from 'zod';
import type { Result } from './groups.ts';
import { BadParameter, type Request } from './request.ts';

const DEFAULT_LIMIT = 200;
const CURSOR_VERSION = 1;

/** Holds the last result's place in the order, not its number, so a group that appears before it shifts nothing. */
const cursorSchema = z.object({
  version: z.literal(CURSOR_VERSION),
  query: z.string(),
  served: z.int().min(0),
  total_ms: z.number(),
  key: z.string().nullable(),
});

export type Cursor = z.infer<typeof cursorSchema>;

export interface Page {
  results: Result[];
  nextCursor: string | null;
  /** The row cap ends the results before their end. */
  truncated: boolean;
}

type Place = Pick<Result, 'total_ms' | 'key'>;

/** By total, descending, and then by key, with null last. */
function compare(a: Place, b: Place): number {
  if (a.total_ms !== b.total_ms) return b.total_ms - a.total_ms;
  if (a.key === b.key) return 0;
  return b.key === null || (a.key !== null && a.key < b.key) ? -1 : 1;
}

function fingerprint({ start, end, group_by, aggregate, filters }: Request): string {
  const query = JSON.stringify([`${start}`, `${end}`, group_by, aggregate, filters ?? []]);
  return createHash('sha256').update(query).digest('base64url').slice(0, 16);
}

export function readCursor(request: Request): Cursor | null {
  if (typeof request.cursor !== 'string') return null;
  let cursor: Cursor;
  try {
    cursor = cursorSchema.parse(JSON.parse(Buffer.from(request.cursor, 'base64url').toString()));
  } catch {
    throw new BadParameter('cursor', 'must be the next_cursor of an earlier reply');
  }
  if (cursor.query === fingerprint(request)) return cursor;
  throw new BadParameter('cursor', 'belongs to another window, grouping, aggregate or filters');
}

export function pageOf(all: readonly Result[], request: Request, cursor: Cursor | null, maxRows: number): Page {
  const rest = all.filter((result) => !cursor || compare(cursor, result) < 0).sort(compare);
  const before = cursor?.served ?? 0;
  const allowed = Math.max(0, maxRows - before);
  const limit = request.limit ?? (request.format === 'ndjson' ? allowed : DEFAULT_LIMIT);
  const results = rest.slice(0, Math.min(limit, allowed));
  const truncated = rest.length > allowed;

  const last = results.at(-1);
  if (!last || results.length === Math.min(rest.length, allowed)) return { results, nextCursor: null, truncated };
  const { total_ms, key } = last;
  const served = before + results.length;
  const next: Cursor = { version: CURSOR_VERSION, query: fingerprint(request), served, total_ms, key };
  return { results, nextCursor: Buffer.from(JSON.stringify(next)).toString('base64url'), truncated };
}
