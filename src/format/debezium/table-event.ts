import type { RowChange, TruncateChange } from '../../change/change.ts';
import type { Tuple } from '../../change/tuple.ts';
import type { Output } from '../format.ts';
import type { Headers } from './headers.ts';
import type { Key, TablePlan } from './table-plan.ts';

export const OPS = { read: 'r', insert: 'c', update: 'u', delete: 'd', truncate: 't' };

/** One event of a table. A change that moves a row to another key is two. */
export interface TableEvent {
  change: RowChange | TruncateChange;
  op: keyof typeof OPS;
  id: string;
  key: Key | null;
  before: Tuple | null;
  after: Tuple | null;
  headers: Headers;
}

/** Makes the messages of a table's events: envelopes, or flat rows. */
export interface TableEncoder {
  /** Throws when the configuration cannot work for the table. */
  validate(plan: TablePlan): void;
  /** Makes the writers that such a change needs, which is what has their schemas registered. */
  makeWriters(plan: TablePlan, op: TableEvent['op']): void;
  send(plan: TablePlan, event: TableEvent, out: Output): void;
}
