import type { LookupEdit } from '../model/edit.ts';
import type { AttributeNames } from '../model/labels.ts';
import { FAILED, type Lookup, type LookupTable, makeRef, REFERRING_COLUMNS } from '../model/lookups.ts';
import { type ChangeEvent, columnsAfter, ifSent, type ReadColumn, UnreadableEvent } from './event.ts';
import type { ReadNames, SpanReading } from './spans.ts';
import { asId, asObject, asText, isConsumerKind, member, parseJson } from './values.ts';

export const PROMSCALE_SPANS = '_ps_trace.span';

/** A tag map's values are the ids of tags. A tag has its own key, so the `tag_key` table is not needed. */
export const namesInLookups: ReadNames = (column) => {
  const refsIn = (name: string, ids: unknown[]) => ids.flatMap((id) => asId(id) ?? []).map((id) => makeRef(name, id));
  const refs = REFERRING_COLUMNS.operation.flatMap((name) => refsIn(name, [column(name)]));
  const keptRefs: string[] = [];
  for (const name of REFERRING_COLUMNS.tag) {
    const tagMap = column(name);
    if (tagMap === undefined) keptRefs.push(name);
    else refs.push(...refsIn(name, Object.values(asObject(tagMap))));
  }
  if (/error$/i.test(asText(column('status_code')) ?? '')) refs.push(FAILED);
  return { fields: { refs }, keptRefs };
};

function readOperation(column: ReadColumn): Partial<Lookup> {
  return {
    ...ifSent(column('span_name'), (value) => ({ name: asText(value) })),
    value: asId(column('service_name_id')),
    consumer: isConsumerKind(column('span_kind')),
  };
}

/** Only the values that can become labels are kept: the others may be large, or private. */
function readTag(column: ReadColumn, names: AttributeNames): Partial<Lookup> {
  const name = asText(column('key'));
  const isLabel = ['service.name', ...Object.values(names).flat()].includes(name ?? '');
  if (!isLabel) return { name, value: null };
  return { name, ...ifSent(column('value'), (json) => ({ value: asText(parseJson(asText(json) ?? '')) })) };
}

export function readLookupEvent(event: ChangeEvent, table: LookupTable, reading: SpanReading): LookupEdit[] {
  const edit = (id: string, data: LookupEdit['data']) =>
    ({ op: 'lookup', stamp: event.stamp, table, id, data }) as const;
  const oldId = asId(member(event.before ?? {}, 'id'));
  const column = event.op === 'delete' ? null : columnsAfter(event, reading.placeholder);
  const id = column ? asId(column('id')) : oldId;
  if (id === null) throw new UnreadableEvent(`it lacks the id of the ${table}`);
  if (!column) return [edit(id, null)];
  const data = table === 'tag' ? readTag(column, reading.settings.attributes) : readOperation(column);
  return oldId === null || oldId === id ? [edit(id, data)] : [edit(oldId, null), edit(id, data)];
}
