import type { Settings } from '../config.ts';
import { formatTime } from '../model/time.ts';
import { type Database, TimedOut } from '../store/database.ts';
import { QueryTooLarge, readGroups } from './groups.ts';
import { pageOf, readCursor } from './paging.ts';
import type { Request } from './request.ts';

export const timeOrNull = (us: number | null): string | null => (us ? formatTime(BigInt(us)) : null);

/** The reply of the API. Throws `BadParameter` or `QueryTooLarge`. */
export async function answer(database: Database, request: Request, limits: Pick<Settings, 'maxrows' | 'timeout'>) {
  const cursor = readCursor(request);
  const { results, source, exact, state } = await database
    .snapshot((session) => readGroups(session, request), limits.timeout * 1000)
    .catch((error) => {
      if (!(error instanceof TimedOut)) throw error;
      throw new QueryTooLarge(`The query took longer than attribution.timeout, ${limits.timeout} s`);
    });
  const page = pageOf(results, request, cursor, limits.maxrows);

  const warnings: string[] = [];
  if (page.truncated) {
    const remedy = 'Add a filter or raise attribution.maxrows.';
    warnings.push(`The results are cut at ${limits.maxrows} of ${results.length} groups. ${remedy}`);
  }
  if (state.horizon_us > 0 && request.start < state.horizon_us) {
    warnings.push(`Spans that started before ${timeOrNull(state.horizon_us)} have expired.`);
  }
  return {
    window: {
      start: formatTime(request.start),
      end: formatTime(request.end),
      seconds: Number(request.end - request.start) / 1e6,
    },
    group_by: request.group_by,
    aggregate: request.aggregate,
    source,
    exact,
    complete_until: timeOrNull(state.complete_us),
    groups: results.length,
    truncated: page.truncated,
    warnings,
    next_cursor: page.nextCursor,
    results: page.results,
  };
}

export type Answer = Awaited<ReturnType<typeof answer>>;
