import type { ResyncChange } from '../change/change.ts';
import { sortableLsn } from '../change/lsn.ts';
import type { QualifiedName } from '../change/table.ts';

/**
 * What both formats say of a resync. The key has the range, so that compaction lets a resync replace only one that it
 * implies. Neither part depends on the table's columns or filters: the table may be gone, and a consumer that gets a
 * repair's rows without their resync holds them twice.
 */
export function resyncJson({ schema, name }: QualifiedName, { range, before }: ResyncChange) {
  const shown = range && { column: range.column, start: range.start, end: range.end };
  return {
    key: JSON.stringify({ schema, table: name, range: shown }),
    opening: `{"op":"resync","resync":${JSON.stringify({ range: shown, before: sortableLsn(before) })}`,
  };
}
