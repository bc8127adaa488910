import { sortableLsn } from '../postgres/lsn.ts';
import type { Change } from './change.ts';

/** A promise asks the caller to send nothing more until it settles. Most calls need none. */
export type Pending = Promise<void> | undefined;

/** Where changes go. */
export interface Outlet {
  /** Takes a change from the stream. The ids of these rise as text, in every replay alike. */
  emit(change: Change): Pending;
  /** Takes a change that has no place in the stream's order, as a copied row has none. */
  interject(change: Change): Pending;
  /** All that committed before this position has been emitted. */
  reached(lsn: bigint): void;
  /** Resolves when the sink holds all that was taken so far. */
  durable(): Promise<void>;
  /** For how long the sink has been working on one write. */
  readonly stalledMs: number;
}

const ZEROS = Array.from({ length: 11 }, (_, digits) => '0'.repeat(10 - digits));

/** The id of a transaction's `index`th change, after the start that `idPrefix` gives. */
export function changeId(prefix: string, index: number): string {
  const digits = String(index);
  return prefix + (ZEROS[digits.length] + digits);
}

export const idPrefix = (lsn: bigint): string => `${sortableLsn(lsn)}-`;

/** For one of several events that one change in the stream stands for. */
export const partId = (id: string, part: number): string => `${id}-${String(part).padStart(6, '0')}`;

/** Calls `step` for each item in turn, waiting only where it asks to. */
export async function inTurn<T>(items: Iterable<T>, step: (item: T) => Pending): Promise<void> {
  for (const item of items) {
    const pending = step(item);
    if (pending) await pending;
  }
}
