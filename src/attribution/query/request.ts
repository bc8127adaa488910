import { z } from 'zod';
import { FILTER_FIELDS, GROUPINGS } from '../model/labels.ts';
import { parseTime } from '../model/time.ts';

export const AGGREGATES = ['p50', 'p95', 'p99', 'sum', 'count'] as const;

const MAX_FILTERS = 100;

/** A request that is the caller's mistake. */
export class BadParameter extends Error {
  readonly parameter: string;

  constructor(parameter: string, problem: string) {
    super(`${parameter} ${problem}`);
    this.parameter = parameter;
  }
}

const oneOf = <const T extends readonly string[]>(values: T) => z.enum(values, `must be one of ${values.join(', ')}`);

const NOT_A_TIME = 'must be an RFC 3339 time, such as 2026-01-31T12:00:00.5Z';
const time = z.string(NOT_A_TIME).transform(parseTime).pipe(z.bigint(NOT_A_TIME));

const filter = z
  .strictObject(
    {
      field: oneOf(FILTER_FIELDS),
      op: oneOf(['eq', 'neq', 'contains', 'exists']),
      value: z.unknown().optional(),
    },
    'must be an object with field, op and value',
  )
  .transform(({ field, op, value }, context) => {
    if (op === 'exists' && typeof (value ?? true) === 'boolean') return { field, op, value: value !== false };
    if (op !== 'exists' && typeof value === 'string' && !value.includes('\0')) return { field, op, value };
    const message = op === 'exists' ? 'must be true, false or absent' : 'must be a string without NUL';
    context.addIssue({ code: 'custom', path: ['value'], message });
    return z.NEVER;
  });

const request = z.strictObject(
  {
    start: time,
    end: time,
    group_by: oneOf(GROUPINGS),
    aggregate: oneOf(AGGREGATES),
    filters: z.array(filter, 'must be a list').max(MAX_FILTERS, `must be at most ${MAX_FILTERS}`).nullish(),
    format: oneOf(['json', 'ndjson']).nullish(),
    cursor: z.string('must be the next_cursor of an earlier reply').nullish(),
    limit: z.int('must be a whole number').min(1, 'must be at least 1').nullish(),
  },
  'must be a JSON object',
);

export type Request = z.infer<typeof request>;
export type Filter = z.infer<typeof filter>;

export function parseRequest(body: unknown): Request {
  const { data, error } = request.safeParse(body);
  if (data) {
    if (data.end <= data.start) throw new BadParameter('end', 'must be after start');
    return data;
  }
  const [issue] = error.issues as [z.core.$ZodIssue];
  if (issue.code === 'unrecognized_keys') {
    throw new BadParameter(z.core.toDotPath([...issue.path, ...issue.keys.slice(0, 1)]), 'is not a parameter');
  }
  throw new BadParameter(z.core.toDotPath(issue.path) || 'body', issue.message);
}
