/** Decides, without I/O, which publications a stream names. */

import type { SharedState } from '../../state/schema.ts';
import type { PublicationNames } from './names.ts';
import type { PoolPublication, PoolUse } from './pool.ts';

export interface Reading {
  publications: string[];
  /** From here on it needs a publication that is too new for its start, and so has to be started again. */
  until: bigint | null;
}

/** Before PostgreSQL 18 a stream fails when it names a publication that is younger than the change it decodes. */
export function readingFrom(
  from: bigint,
  names: PublicationNames,
  { insertsFrom, keyedFrom }: Pick<SharedState, 'insertsFrom' | 'keyedFrom'>,
  { pool, use, hasConfigured }: { pool: readonly PoolPublication[]; use: PoolUse; hasConfigured: boolean },
): Reading {
  const all = [
    ...(hasConfigured ? [{ name: names.configured, from: 0n }] : []),
    ...(names.main === names.configured ? [] : [{ name: names.main, from: keyedFrom ?? 0n }]),
    { name: names.inserts, from: insertsFrom ?? 0n },
    ...pool.map(({ name, opened }) => ({ name, from: use.find((entry) => entry.opened === opened)?.from ?? opened })),
  ];
  const later = all.flatMap((publication) => (publication.from > from ? [publication.from] : []));
  return {
    publications: all.filter((publication) => publication.from <= from).map(({ name }) => name),
    until: later.reduce((first: bigint | null, lsn) => (first !== null && first < lsn ? first : lsn), null),
  };
}
