import type { CachedTable } from '../../catalog/cache.ts';
import type { LiveHypertable } from '../../catalog/inventory.ts';
import { sameName } from '../../catalog/names.ts';
import { ALL_TIME, boundText, covers, hull, overlaps, type Span, without } from '../../catalog/time.ts';
import type { TimeRange } from '../../change/change.ts';
import { formatLsn } from '../../change/lsn.ts';
import { displayName, type QualifiedName } from '../../change/table.ts';
import type { Gap } from '../../ops/status.ts';
import { identifier } from '../../postgres/sql.ts';
import type { CopyTask, StoredGap, StreamState } from '../../state/schema.ts';
import { randomId } from '../../state/store.ts';

/** Decides, without I/O, how lasting gaps are merged, split and shown. */

/** Past this many, a table's gaps become one that covers them all, so that the stored state stays small. */
const GAPS_PER_TABLE = 100;

export const spanOfGap = ({ span }: StoredGap): Span => span ?? ALL_TIME;

/** The gaps that a queued repair will close. */
export const underRepair = (tasks: readonly CopyTask[]): Set<string> =>
  new Set(tasks.flatMap(({ resync }) => resync?.gaps ?? []));

/** A gap that is being repaired takes in no other, because the repair may have passed the other's rows already. */
export function withGaps(
  { gaps, tasks }: Pick<StreamState, 'gaps' | 'tasks'>,
  added: readonly StoredGap[],
): StoredGap[] {
  const busy = underRepair(tasks);
  let all = [...gaps];
  for (const gap of added) {
    const others = all.filter(({ id, name }) => !busy.has(id) && sameName(name, gap.name));
    const includes = (outer: StoredGap, inner: StoredGap) =>
      outer.kind === inner.kind && outer.table === inner.table && covers(spanOfGap(outer), spanOfGap(inner));
    if (others.some((other) => other.id === gap.id || (includes(other, gap) && (other.requested || !gap.requested))))
      continue;
    const replaced = others.length >= GAPS_PER_TABLE ? others : others.filter((other) => includes(gap, other));
    const span = replaced.reduce((wide, other) => hull(wide, spanOfGap(other)), spanOfGap(gap));
    const requested = gap.requested || replaced.some((other) => other.requested);
    all = [
      ...all.filter((other) => !replaced.includes(other)),
      { ...gap, span: covers(span, ALL_TIME) ? null : span, requested },
    ];
  }
  return all;
}

/** What is left of a table's gaps outside a span. A gap that has no time column is left whole unless all of it goes. */
export function withoutSpan(gaps: readonly StoredGap[], name: QualifiedName, span: Span): StoredGap[] {
  return gaps.flatMap((gap) => {
    if (!sameName(gap.name, name) || !overlaps(spanOfGap(gap), span)) return [gap];
    if (!gap.time && !covers(span, ALL_TIME)) return [gap];
    return without(spanOfGap(gap), span).map((rest) => ({ ...gap, id: randomId(), span: rest }));
  });
}

export function rangeOfSpan(span: Span | null, time: StoredGap['time']): TimeRange | null {
  if (!span || !time || covers(span, ALL_TIME)) return null;
  return { column: time.column, start: boundText(span.start, time.type), end: boundText(span.end, time.type) };
}

/** The column by which a table's rows can be placed in a span, if it has one. */
export const timeOf = (
  table: Pick<LiveHypertable | CachedTable, 'dimensions' | 'timeType'> | null | undefined,
): StoredGap['time'] =>
  table?.timeType && table.dimensions[0] !== undefined ? { column: table.dimensions[0], type: table.timeType } : null;

/** The name as a shell and `hypertail repair` both read it. */
function argumentOf({ schema, name }: QualifiedName): string {
  const text = [schema, name].map((part) => (/^[a-z_][a-z0-9_]*$/.test(part) ? part : identifier(part))).join('.');
  return text.includes('"') ? `'${text.replaceAll("'", "'\\''")}'` : text;
}

export function showGap({ id, kind, name, span, time, position, problem, requested }: StoredGap): Gap {
  const range = rangeOfSpan(span, time);
  const bounds = `${range?.start ? ` --from ${range.start}` : ''}${range?.end ? ` --to ${range.end}` : ''}`;
  const remedy = requested
    ? 'Its repair has been asked for.'
    : `Run: hypertail repair ${argumentOf(name)}${bounds} (or add --dismiss if the difference does not matter).`;
  return { id, kind, table: displayName(name), range, position: formatLsn(position), problem, remedy };
}
