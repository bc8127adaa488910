import type { Settings } from '../config.ts';
import { ATTRIBUTE_LABELS, attributeLabels } from '../model/labels.ts';
import type { PutSpan, RemoveSpan, SpanEdit } from '../model/span.ts';
import { type ChangeEvent, columnsAfter, ifSent, type ReadColumn, UnreadableEvent } from './event.ts';
import { asId, asObject, asParentId, asText, asTime, isConsumerKind, member } from './values.ts';

/** Reads what names a span: its labels, or where to look them up. */
export type ReadNames = (column: ReadColumn, settings: Settings) => Pick<PutSpan, 'fields' | 'keptRefs'>;

export const namesInColumns: ReadNames = (column, { columns, attributes }) => {
  const fields: PutSpan['fields'] = {
    ...ifSent(column(columns.service_name), (value) => ({ service: asText(value) })),
    ...ifSent(column(columns.span_name), (value) => ({ operation: asText(value) })),
    ...ifSent(column(columns.kind), (value) => ({ consumer: isConsumerKind(value) })),
    ...ifSent(column(columns.attributes), (value) => {
      const object = asObject(value);
      return attributeLabels(attributes, (name) => asText(member(object, name)));
    }),
  };
  for (const label of ATTRIBUTE_LABELS) {
    if (columns[label] === '') continue;
    const value = column(columns[label]);
    if (value === undefined) delete fields[label];
    else fields[label] = asText(value);
  }
  return { fields, keptRefs: [] };
};

export interface SpanReading {
  settings: Settings;
  placeholder: string;
  readNames: ReadNames;
}

/** Appends the event's edits. What it has appended still holds when it throws `UnreadableEvent`. */
export function readSpanEvent(event: ChangeEvent, reading: SpanReading, out: { push(edit: SpanEdit): void }): void {
  const { stamp, before } = event;
  const { columns, timeunit } = reading.settings;
  const identify = (column: ReadColumn) => ({
    traceId: asId(column(columns.trace_id)),
    spanId: asId(column(columns.span_id)),
    startUs: asTime(column(columns.start_time), timeunit),
  });
  const old = identify((name) => member(before ?? {}, name));
  // Debezium fills the NOT NULL columns outside the key with zeros.
  if (old.startUs === 0) old.startUs = null;
  if (old.traceId === '0') old.traceId = null;

  if (event.op === 'delete') {
    if (old.spanId === null || (old.traceId === null && old.startUs === null)) {
      const needed = `${columns.span_id} with ${columns.trace_id} or ${columns.start_time}`;
      throw new UnreadableEvent(`it deletes by a key that lacks ${needed}; set REPLICA IDENTITY FULL on the table`);
    }
    out.push({ op: 'remove', stamp, ...old, spanId: old.spanId });
    return;
  }

  const column = columnsAfter(event, reading.placeholder);
  const { traceId, spanId, startUs } = identify(column);
  if (event.op === 'update') {
    const was = { traceId: old.traceId ?? traceId, spanId: old.spanId ?? spanId, startUs: old.startUs };
    const hasMoved = was.traceId !== traceId || was.spanId !== spanId || (was.startUs ?? startUs) !== startUs;
    if ((hasMoved || startUs === null) && was.spanId !== null) {
      out.push({ op: 'remove', stamp, ...was, spanId: was.spanId } satisfies RemoveSpan);
    }
  }
  if (traceId === null) throw unusable(columns.trace_id);
  if (spanId === null) throw unusable(columns.span_id);
  if (startUs === null) throw unusable(columns.start_time);

  const endUs = asTime(column(columns.end_time), timeunit);
  const { fields, keptRefs } = reading.readNames(column, reading.settings);
  fields.parent_id = asParentId(column(columns.parent_span_id));
  fields.end_us = endUs !== null && endUs >= startUs ? endUs : null;
  const mayHaveMoved = event.op === 'update' && old.startUs === null;
  out.push({ op: 'put', stamp, traceId, spanId, startUs, fields, keptRefs, mayHaveMoved });
}

const unusable = (column: string) =>
  new UnreadableEvent(`its column ${column} is missing, null or out of range; check attribution.columns`);
