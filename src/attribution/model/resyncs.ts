/** A repaired range of start times. Events in it whose position is below this one's are void. */
export interface ResyncedRange {
  start_us: number;
  /** Exclusive. */
  end_us: number;
  position: string;
}

export const isVoid = (ranges: readonly ResyncedRange[], startUs: number, position: string): boolean =>
  ranges.some((range) => position < range.position && range.start_us <= startUs && startUs < range.end_us);
