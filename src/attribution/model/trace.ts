import { getOrAdd } from './collections.ts';
import { idsInCycles } from './cycles.ts';
import { LABELS, NO_LABELS } from './labels.ts';
import { type Resolved, refsFrom } from './lookups.ts';
import { isVoid, type ResyncedRange } from './resyncs.ts';
import { isLive, type LiveSpan, type PutSpan, type RemoveSpan, type Span } from './span.ts';
import { isSameChange, type Stamp, stamped, supersedes, UNVERSIONED } from './version.ts';
import { formatIntervals, lengthUs, waitIntervals } from './waits.ts';

export interface Revision {
  /** Null for a span that is not stored yet. */
  before: Span | null;
  after: Span;
}

const BLANK = {
  ...NO_LABELS,
  ...UNVERSIONED,
  parent_id: null,
  end_us: null,
  consumer: false,
  refs: null,
  state: 'deleted',
  waits: formatIntervals([]),
  wait_us: 0,
  in_cycle: false,
  unresolved: false,
} as const;

/**
 * One trace in memory: edits go in, and out come the spans that differ from what is stored. A span is known by its id
 * and start time, as in a hypertable's key.
 */
export class Trace {
  readonly #id: string;
  /** By span id, which nearly always has one entry. */
  readonly #entries = new Map<string, Revision[]>();

  readonly #resynced: readonly ResyncedRange[];

  constructor(id: string, resynced: readonly ResyncedRange[] = []) {
    this.#id = id;
    this.#resynced = resynced;
  }

  addStored(span: Span): void {
    const after = { ...span };
    const isGone = [span.streamed, span.copied].every((position) => isVoid(this.#resynced, span.start_us, position));
    if (isGone) Object.assign(after, { state: 'deleted', end_us: null });
    getOrAdd(this.#entries, span.span_id, () => []).push({ before: span, after });
  }

  get spans(): Span[] {
    return [...this.#entries.values()].flat().map(({ after }) => after);
  }

  put(edit: PutSpan): void {
    const { stamp, fields } = edit;
    const span = this.#spanAt(edit.spanId, edit.startUs);
    if (!supersedes(stamp, span)) return;

    const isNew = span.state === 'deleted';
    const isRepaired = isVoid(this.#resynced, span.start_us, stamp.position);
    // A void update still says that the span has left its old start, which may be outside the repaired range.
    if ((isNew || isRepaired) && edit.mayHaveMoved) this.#delete(this.#namesakes(edit.spanId, span), stamp);
    if (isRepaired) return;
    const isPartial = fields.refs ? edit.keptRefs.length > 0 : LABELS.some((label) => !(label in fields));
    const previous = (isNew && isPartial && this.#predecessor(span, stamp)) || span;
    const refs = fields.refs ? [...fields.refs, ...refsFrom(previous.refs ?? [], edit.keptRefs)] : null;
    const identity = { span_id: span.span_id, start_us: span.start_us };
    Object.assign(span, { ...previous, ...identity, ...fields, refs, ...stamped(span, stamp) });
    span.state = span.end_us === null ? 'malformed' : 'live';
  }

  remove({ spanId, startUs, stamp }: RemoveSpan): void {
    this.#delete(startUs === null ? this.#namesakes(spanId) : [this.#spanAt(spanId, startUs)], stamp);
  }

  /** Recomputes all that is derived, and gives the spans that have changed. */
  revise(resolve: (refs: readonly string[]) => Resolved): Revision[] {
    const spans = this.spans;
    for (const span of spans) {
      if (span.state === 'deleted') span.unresolved = false;
      else if (span.refs) Object.assign(span, resolve(span.refs));
    }

    const live = spans.filter(isLive);
    const inCycles = idsInCycles(new Map(live.map((span) => [span.span_id, span.parent_id])));
    const awaited = new Map<string, LiveSpan[]>();
    for (const span of live) {
      if (span.parent_id === null || span.parent_id === span.span_id || span.consumer) continue;
      getOrAdd(awaited, span.parent_id, () => []).push(span);
    }
    for (const span of spans) {
      const waits = isLive(span) ? waitIntervals(span, awaited.get(span.span_id) ?? []) : [];
      span.waits = formatIntervals(waits);
      span.wait_us = lengthUs(waits);
      span.in_cycle = isLive(span) && inCycles.has(span.span_id);
    }
    return [...this.#entries.values()].flat().filter(hasChanged);
  }

  #spanAt(spanId: string, startUs: number): Span {
    const entries = getOrAdd(this.#entries, spanId, () => []);
    const found = entries.find(({ after }) => after.start_us === startUs);
    if (found) return found.after;
    const after: Span = { ...BLANK, trace_id: this.#id, span_id: spanId, start_us: startUs };
    entries.push({ before: null, after });
    return after;
  }

  #namesakes(spanId: string, except?: Span): Span[] {
    return (this.#entries.get(spanId) ?? []).map(({ after }) => after).filter((span) => span !== except);
  }

  /** The span that an update of the key turned into this one. It has the values that the update did not send. */
  #predecessor(span: Span, stamp: Stamp): Span | undefined {
    const deletedNow = (other: Span) => other.state === 'deleted' && isSameChange(other.streamed, stamp.position);
    const namesakes = this.#namesakes(span.span_id, span);
    return (
      namesakes.find(deletedNow) ?? this.spans.find(deletedNow) ?? namesakes.find((other) => other.state !== 'deleted')
    );
  }

  #delete(spans: readonly Span[], stamp: Stamp): void {
    for (const span of spans) {
      if (isVoid(this.#resynced, span.start_us, stamp.position)) continue;
      if (supersedes(stamp, span)) Object.assign(span, { state: 'deleted', end_us: null }, stamped(span, stamp));
    }
  }
}

/** `refs` is compared by identity, which holds because only an edit replaces it. */
function hasChanged({ before, after }: Revision): boolean {
  return before === null || (Object.keys(after) as (keyof Span)[]).some((column) => before[column] !== after[column]);
}
