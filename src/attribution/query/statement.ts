import { type Cover, facetFor, SECOND_US } from '../model/buckets.ts';
import type { Grouping } from '../model/labels.ts';
import type { Interval } from '../model/waits.ts';
import type { Filter } from './request.ts';

export interface Selection {
  window: Interval;
  cover: Cover;
  grouping: Grouping;
  filters: readonly Filter[];
  horizonUs: number;
  /** Percentiles take whole spans and need their distribution. Sums take the parts inside the window. */
  isPercentile: boolean;
}

export interface GroupRow {
  key: string | null;
  count: number;
  /** Decimal text. */
  total_us: string;
  wait_us: string;
  /** The rollups' sketches, joined. Null when it, or `samples`, is too large to send. */
  sketch: Buffer | null;
  /** For each single span: total and wait as 64-bit integers, then its count of 1 or -1 in 16 bits. */
  samples: Buffer | null;
}

export const SAMPLE_BYTES = 18;

/** A value comes as hex text, and a longer one would not fit in a JavaScript string. */
const MAX_VALUE_BYTES = 200_000_000;

const NONE = 'NULL::bytea';

const anyOf = (conditions: string[]) => (conditions.length > 0 ? `(${conditions.join(' OR ')})` : 'false');
const within = (column: string, { start_us, end_us }: Interval) =>
  `(${column} >= ${start_us} AND ${column} < ${end_us})`;

function conditionOf({ field, op }: Filter, parameter: string): string {
  switch (op) {
    case 'eq':
      return `${field} = ${parameter}`;
    case 'neq':
      return `${field} IS DISTINCT FROM ${parameter}`;
    case 'contains':
      return `strpos(${field}, ${parameter}) > 0`;
    case 'exists':
      return `(${field} IS NOT NULL) = ${parameter}`;
  }
}

/**
 * One row for each group. Spans that start in the window are taken whole: those of whole buckets from the rollups
 * and what is pending for them, the rest from the spans. A sum then adds what earlier spans run past the window's
 * start, and takes off what runs past its end, so no rollup has to know of a span that only passes through it.
 * Only numbers and names from fixed lists are written into the text.
 */
export function groupsStatement(selection: Selection): { sql: string; values: unknown[] } {
  const { window, cover, grouping, filters, horizonUs, isPercentile } = selection;
  const filtered = ['true', ...filters.map((filter, index) => conditionOf(filter, `$${index + 1}`))].join(' AND ');
  const part = (columns: string[], table: string, condition: string) =>
    `SELECT ${grouping}, ${columns.join(', ')} FROM ${table} WHERE ${condition} AND ${filtered} GROUP BY 1`;
  const joined = (bytes: string) => (isPercentile ? `string_agg(${bytes}, '')` : NONE);
  const samples = (total: string, count: string) =>
    joined(`int8send(${total}) || int8send(wait_us) || int2send(${count})`);

  const runningPast = (us: number, count: string, sign: string) => {
    const rest = `int8multirange(int8range(${us}, NULL))`;
    const wait = `(SELECT coalesce(sum(upper(wait) - lower(wait)), 0) FROM unnest(waits * ${rest}) AS wait)`;
    const columns = [count, `${sign}sum(end_us - ${us})`, `${sign}sum(${wait})`, NONE, NONE];
    const running = `state = 'live' AND start_us >= ${horizonUs} AND end_us > ${us}`;
    const recent = within('start_us', { start_us: us - SECOND_US, end_us: us });
    const long = `end_us - start_us > ${SECOND_US} AND int8range(start_us, end_us) @> ${us}::bigint`;
    return [
      part(columns, 'span', `${running} AND ${recent}`),
      // As written, the last condition is no use to an index, which keeps the planner to the one on long spans.
      part(
        columns,
        'span',
        `${long} AND state = 'live' AND start_us + 0 BETWEEN ${horizonUs} AND ${us - SECOND_US - 1}`,
      ),
    ];
  };

  const parts = [
    part(
      ['count(*)', 'sum(end_us - start_us)', 'sum(wait_us)', NONE, samples('end_us - start_us', '1::smallint')],
      'span',
      `state = 'live' AND ${anyOf(cover.edges.map((edge) => within('start_us', edge)))}`,
    ),
    part(
      ['sum(count)', 'sum(count * total_us)', 'sum(count * wait_us)', NONE, samples('total_us', 'count')],
      'pending',
      anyOf(cover.runs.map((run) => within('start_us', run))),
    ),
    ...cover.runs.map((run) =>
      part(
        ['sum(count)', 'sum(total_us)', 'sum(wait_us)', joined('sketch'), NONE],
        'rollup',
        `width_s = ${run.width_s} AND facet = '${facetFor(grouping)}' AND ${within('bucket_us', run)}`,
      ),
    ),
    ...(isPercentile
      ? []
      : [...runningPast(window.start_us, 'count(*)', '+'), ...runningPast(window.end_us, '0', '-')]),
  ];
  const ifSendable = (column: string) =>
    `CASE WHEN coalesce(sum(length(${column})), 0) <= ${MAX_VALUE_BYTES}
     THEN coalesce(string_agg(${column}, ''), '') END AS ${column}`;
  const sql = `
    SELECT key, sum(count)::bigint AS count, sum(total_us) AS total_us, sum(wait_us) AS wait_us,
           ${ifSendable('sketch')}, ${ifSendable('samples')}
    FROM (${parts.join('\nUNION ALL\n')}) AS part (key, count, total_us, wait_us, sketch, samples)
    GROUP BY key HAVING sum(count) > 0`;
  return { sql, values: filters.map(({ value }) => value) };
}
