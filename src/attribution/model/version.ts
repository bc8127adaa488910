/**
 * An event's place in the source's history. Positions compare as text. A streamed event's is its id, which starts
 * with its commit LSN. A copied row's is the bare LSN at which it was current, so it sorts after every change that
 * it reflects and before whatever commits from there on.
 */
export interface Stamp {
  position: string;
  copy: boolean;
}

/** The newest position of each kind that a row has taken in; empty when there was none. */
export interface Versioned {
  streamed: string;
  copied: string;
}

export const UNVERSIONED: Versioned = { streamed: '', copied: '' };

/**
 * Whether the event is news to the row. A change is not held against a copy: one that committed between the copy's
 * snapshot and its position follows it in the stream with a lower position, and must still be applied.
 */
export function supersedes(stamp: Stamp, row: Versioned): boolean {
  return stamp.position > row.streamed && (!stamp.copy || stamp.position > row.copied);
}

export function stamped({ streamed, copied }: Versioned, stamp: Stamp): Versioned {
  return stamp.copy ? { streamed, copied: stamp.position } : { streamed: stamp.position, copied };
}

/** One change can give several messages, whose ids differ only in a suffix such as `.1`. */
export function isSameChange(a: string, b: string): boolean {
  const withoutSuffix = (position: string) => position.replace(/\.\d+$/, '');
  return withoutSuffix(a) === withoutSuffix(b);
}
