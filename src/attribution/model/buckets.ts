import type { Grouping } from './labels.ts';
import type { Interval } from './waits.ts';

export const SECOND_US = 1_000_000;
export const DAY_US = 86_400 * SECOND_US;

/** The widths of the rollups' buckets, widest first. Each divides the one before. */
export const BUCKET_WIDTHS_S = [86_400, 3600, 300] as const;

/** A window up to this long is answered from spans alone. */
const EXACT_WINDOW_US = 300 * SECOND_US;

/**
 * Every rollup has the labels that filters use, and one of these two. No query needs both, and kept apart their
 * numbers of values add up instead of multiplying.
 */
export const FACETS = ['endpoint', 'tenant'] as const;

export type Facet = (typeof FACETS)[number];

export const facetFor = (grouping: Grouping): Facet => (grouping === 'tenant' ? 'tenant' : 'endpoint');

export const floorTo = (us: number, widthUs: number): number => us - (us % widthUs);

export interface Cover {
  /** Runs of whole buckets. */
  runs: (Interval & { width_s: number })[];
  /** What is left over at the ends. */
  edges: Interval[];
}

/** Divides a window into the fewest buckets and its edges. */
export function coverWindow(window: Interval): Cover {
  const runs: Cover['runs'] = [];
  let edges = [window];
  for (const width_s of window.end_us - window.start_us > EXACT_WINDOW_US ? BUCKET_WIDTHS_S : []) {
    const widthUs = width_s * SECOND_US;
    edges = edges.flatMap(({ start_us, end_us }) => {
      const first = start_us % widthUs === 0 ? start_us : floorTo(start_us, widthUs) + widthUs;
      const last = floorTo(end_us, widthUs);
      if (first >= last) return { start_us, end_us };
      runs.push({ width_s, start_us: first, end_us: last });
      return [
        { start_us, end_us: first },
        { start_us: last, end_us },
      ];
    });
  }
  return { runs, edges: edges.filter(({ start_us, end_us }) => start_us < end_us) };
}
