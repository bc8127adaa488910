import type { Lookup, LookupTable } from './lookups.ts';
import type { ResyncedRange } from './resyncs.ts';
import type { SpanEdit } from './span.ts';
import type { Stamp } from './version.ts';

export type SourceTable = 'span' | LookupTable;

export interface LookupEdit {
  op: 'lookup';
  stamp: Stamp;
  table: LookupTable;
  id: string;
  /** Null on a delete. Lacks what an update left alone. */
  data: Partial<Lookup> | null;
}

export interface Truncate {
  op: 'truncate';
  stamp: Stamp;
  table: SourceTable;
}

/** The repair of a range of spans. That of a whole table is a `Truncate`. */
export interface Resync {
  op: 'resync';
  range: ResyncedRange;
}

/** An event from which no row can be identified. It is counted once, however often it comes. */
export interface Reject {
  op: 'reject';
  eventId: string;
  reason: string;
}

/** What an event asks of the store. */
export type Edit = SpanEdit | LookupEdit | Truncate | Resync | Reject;
