import type { Labels } from './labels.ts';
import type { Stamp, Versioned } from './version.ts';

/** What a source row says of a span, beside its identity. */
export interface SpanFields extends Labels {
  parent_id: string | null;
  /** Null when it is missing, unreadable or before the start. */
  end_us: number | null;
  /** A consumer runs on its own time, so its parent does not wait for it. */
  consumer: boolean;
  /** The lookup rows that the labels come from, as `column:id`; null when the source row has the labels itself. */
  refs: string[] | null;
}

/** A row of the `span` table. Times are microseconds since 1970. */
export interface Span extends SpanFields, Versioned {
  trace_id: string;
  span_id: string;
  start_us: number;
  /** A deleted span stays, so that a repeat of an older event cannot bring it back. */
  state: 'live' | 'malformed' | 'deleted';
  /** When it waits, as the text of an `int8multirange`. */
  waits: string;
  wait_us: number;
  in_cycle: boolean;
  /** One of its `refs` has not arrived yet. */
  unresolved: boolean;
}

export type LiveSpan = Span & { end_us: number };

export const isLive = (span: Span): span is LiveSpan => span.state === 'live';

export interface PutSpan {
  op: 'put';
  stamp: Stamp;
  traceId: string;
  spanId: string;
  startUs: number;
  /** Lacks what an update left alone and PostgreSQL therefore did not send. */
  fields: Partial<SpanFields>;
  /** The columns whose `refs` were not sent, for the same reason. */
  keptRefs: readonly string[];
  /** An update that does not give the old start time: it may have changed, where it is not part of the key. */
  mayHaveMoved: boolean;
}

/** A delete holds only the source's key, which need not have the trace id or the start time. */
export interface RemoveSpan {
  op: 'remove';
  stamp: Stamp;
  traceId: string | null;
  spanId: string;
  startUs: number | null;
}

export type SpanEdit = PutSpan | RemoveSpan;
