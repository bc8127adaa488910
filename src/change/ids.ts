import { sortableLsn } from './lsn.ts';

const ZEROS = Array.from({ length: 11 }, (_, digits) => '0'.repeat(10 - digits));

/** The id of a transaction's `index`th change, after the start that `idPrefix` gives. */
export function changeId(prefix: string, index: number): string {
  const digits = String(index);
  return prefix + (ZEROS[digits.length] + digits);
}

export const idPrefix = (lsn: bigint): string => `${sortableLsn(lsn)}-`;

/** For one of several events that one change in the stream stands for. */
export const partId = (id: string, part: number): string => `${id}-${String(part).padStart(6, '0')}`;

const OF_COPY = 'copy-';

/** An id without the mark of a copied row, so that it starts with its position. */
export const sortableId = (id: string): string => (id.startsWith(OF_COPY) ? id.slice(OF_COPY.length) : id);
