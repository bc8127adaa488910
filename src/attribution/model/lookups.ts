import { type AttributeNames, attributeLabels } from './labels.ts';
import type { SpanFields } from './span.ts';

/** Promscale keeps a span's names in two other tables, and the span holds only their ids. */
export type LookupTable = 'operation' | 'tag';

export interface Lookup {
  /** An operation's span name, or a tag's key. */
  name: string | null;
  /** The id of the tag that names an operation's service, or a tag's value. */
  value: string | null;
  consumer: boolean;
}

export type FindLookup = (table: LookupTable, id: string) => Lookup | undefined;

/** The columns of a span that refer to each table. Of two tags with one key, that of the later column wins. */
export const REFERRING_COLUMNS = {
  operation: ['operation_id'],
  tag: ['resource_tags', 'span_tags'],
} as const satisfies Record<LookupTable, readonly string[]>;

export const makeRef = (column: string, id: string): string => `${column}:${id}`;

/** Stands among the refs of a span whose status is an error. */
export const FAILED = makeRef('status_code', 'error');

export function refsFrom(refs: readonly string[], columns: readonly string[]): string[] {
  return columns.flatMap((column) => refs.filter((ref) => ref.startsWith(`${column}:`)));
}

export function referredIds(refs: readonly string[], table: LookupTable): string[] {
  return refsFrom(refs, REFERRING_COLUMNS[table]).map((ref) => ref.slice(ref.indexOf(':') + 1));
}

export type Resolved = Omit<SpanFields, 'parent_id' | 'end_us' | 'refs'> & { unresolved: boolean };

/** The labels that the lookup rows at hand give. Those that wait for a row are null meanwhile. */
export function resolveRefs(refs: readonly string[], find: FindLookup, names: AttributeNames): Resolved {
  let unresolved = false;
  const need = (table: LookupTable, id: string | null | undefined) => {
    if (id === null || id === undefined) return undefined;
    const lookup = find(table, id);
    unresolved ||= lookup === undefined;
    return lookup;
  };

  const operation = need('operation', referredIds(refs, 'operation')[0]);
  const service = need('tag', operation?.value)?.value ?? null;
  const tags = referredIds(refs, 'tag').map((id) => need('tag', id));
  const labels = attributeLabels(names, (name) => tags.findLast((tag) => tag?.name === name)?.value ?? null);
  return {
    ...labels,
    error_class: labels.error_class ?? (refs.includes(FAILED) ? 'error' : null),
    service,
    operation: operation?.name ?? null,
    consumer: operation?.consumer ?? false,
    unresolved,
  };
}
