import { createHash } from 'node:crypto';

export interface PublicationNames {
  /** Every operation, for relations that have a replica identity. */
  main: string;
  /** Inserts and truncates, for those that have none: publishing more would make their updates fail. */
  inserts: string;
}

export type Publication = keyof PublicationNames;

export const MAX_NAME_BYTES = 63;

/** A name made from another. PostgreSQL would cut a long one, and two could then collide. */
export function derivedName(base: string, suffix: string): string {
  if (Buffer.byteLength(base + suffix) <= MAX_NAME_BYTES) return base + suffix;
  return `hypertail_${createHash('sha256').update(base).digest('hex').slice(0, 24)}${suffix}`;
}

export const publicationNames = (main: string): PublicationNames => ({ main, inserts: derivedName(main, '_inserts') });

/** The event trigger that `setup` installs. Triggers fire in the order of their names, and it must follow TimescaleDB's. */
export const triggerName = ({ main }: PublicationNames): string => derivedName(`zz_${main}`, '_chunks');
