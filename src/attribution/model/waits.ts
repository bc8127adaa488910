/** Half-open, in microseconds. */
export interface Interval {
  start_us: number;
  end_us: number;
}

/** The union of the children's intervals, cut to the parent's: in order, apart and none empty. */
export function waitIntervals(parent: Interval, children: readonly Interval[]): Interval[] {
  const merged: Interval[] = [];
  for (const child of children.toSorted((a, b) => a.start_us - b.start_us)) {
    const start_us = Math.max(child.start_us, parent.start_us);
    const end_us = Math.min(child.end_us, parent.end_us);
    if (start_us >= end_us) continue;
    const last = merged.at(-1);
    if (last && start_us <= last.end_us) last.end_us = Math.max(last.end_us, end_us);
    else merged.push({ start_us, end_us });
  }
  return merged;
}

export const lengthUs = (intervals: readonly Interval[]): number =>
  intervals.reduce((sum, { start_us, end_us }) => sum + (end_us - start_us), 0);

/** As PostgreSQL prints an `int8multirange`, so that a stored value and a new one compare as text. */
export const formatIntervals = (intervals: readonly Interval[]): string =>
  `{${intervals.map(({ start_us, end_us }) => `[${start_us},${end_us})`).join(',')}}`;
