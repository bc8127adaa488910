// The definitions, computed the slow way from the source table. It shares no code with the service.
import { expect } from 'vitest';
import { timeText } from '../../../demo/attribution/shop.js';
import { chooser, DAY, HOUR, LABEL_VALUES, MIDNIGHT, MOMENTS, SECOND } from './history.js';

const GROUPINGS = ['service', 'operation', 'endpoint', 'tenant'];
const AGGREGATES = ['p50', 'p95', 'p99', 'sum', 'count'];
const FIELDS = ['service', 'operation', 'error_class', 'deployment', 'environment'];

const MATCHES = {
  eq: (label, value) => label === value,
  neq: (label, value) => label !== value,
  contains: (label, value) => label?.includes(value),
  exists: (label, value) => (label !== null) === value,
};

const isSound = (span) => span.end !== null && span.end >= span.start;
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

/** Cuts the span at every child's ends, and asks of each piece whether a child covers it. */
function timesOf(span, from, to) {
  const [start, end] = [Math.max(span.start, from), Math.min(span.end, to)];
  const inside = span.awaited.flatMap((child) => [child.start, child.end]).filter((us) => us > start && us < end);
  const cuts = [start, ...inside.sort((a, b) => a - b), end];
  const isCovered = (us) => span.awaited.some((child) => child.start <= us && us < child.end);
  const wait = sum(cuts.slice(1).map((cut, index) => (isCovered(cuts[index]) ? cut - cuts[index] : 0)));
  return { total: end - start, wait, self: end - start - wait };
}

function withChildren(rows) {
  const spans = rows.filter(isSound);
  const isAwaitedBy = (parent) => (child) =>
    child !== parent && child.parent === parent.id && child.trace === parent.trace && child.kind !== 'consumer';
  return spans.map((span) => ({ ...span, awaited: spans.filter(isAwaitedBy(span)) }));
}

function expectedResults(spans, { from, to, group_by, aggregate, filters }) {
  const percent = Number(aggregate.slice(1));
  const chosen = spans
    .filter((span) => filters.every(({ field, op, value }) => MATCHES[op](span[field], value)))
    .filter((span) => span.start < to && (span.start >= from || (!percent && span.end > from)))
    .map((span) => ({
      key: span[group_by],
      ...(percent ? timesOf(span, span.start, span.end) : timesOf(span, from, to)),
    }));
  return [...new Set(chosen.map(({ key }) => key))].map((key) => {
    const group = chosen.filter((span) => span.key === key);
    const result = { key, count: group.length };
    for (const time of ['self', 'wait', 'total']) {
      const values = group.map((span) => span[time]).sort((a, b) => a - b);
      const all = sum(chosen.map((span) => span[time]));
      const ranked = values.find((_, index) => 100 * (index + 1) >= percent * values.length);
      result[`${time}_ms`] = (percent ? ranked : sum(values)) / 1000;
      result[time === 'total' ? 'contribution_pct' : `${time}_pct`] = all === 0 ? 0 : (100 * sum(values)) / all;
    }
    return result;
  });
}

function* queriesFor(seed, spans) {
  const random = chooser(seed, 'queries');
  const [moment, span] = [random.pick(MOMENTS), random.pick(spans)];
  const near = (us, most) => us + random.between(-most, most);
  const windows = [
    [MIDNIGHT - 2 * DAY, MIDNIGHT + 5 * DAY],
    [near(MIDNIGHT, SECOND), near(MIDNIGHT + 2 * DAY, SECOND)],
    [near(MIDNIGHT - HOUR, 600 * SECOND), near(MIDNIGHT + 2 * HOUR, 100)],
    [MIDNIGHT, MIDNIGHT + 300 * SECOND],
    [MIDNIGHT, MIDNIGHT + 300 * SECOND + 1],
    [near(moment - 10 * SECOND, SECOND), near(moment + 10 * SECOND, SECOND)],
    [span.start, span.end + 1],
    [span.end, span.end + 1000],
  ];
  function filter() {
    const [field, op] = [random.pick(FIELDS), random.pick(Object.keys(MATCHES))];
    const text = random.pick(LABEL_VALUES[field].filter(Boolean));
    return { field, op, value: { exists: random.chance(0.7), contains: text.slice(2, 5) }[op] ?? text };
  }
  for (const [from, to] of windows) {
    for (const group_by of GROUPINGS) {
      for (const aggregate of AGGREGATES) {
        yield { from, to, group_by, aggregate, filters: Array.from({ length: random.pick([0, 0, 1, 2]) }, filter) };
      }
    }
  }
}

/** Asks 160 questions, and holds each answer against `rows`, the spans of the source table. */
export async function expectRightAnswers(service, rows, seed) {
  const spans = withChildren(rows);
  const seen = { exact: 0, estimated: 0, waiting: 0 };
  for (const query of queriesFor(seed, spans)) {
    const { from, to, ...rest } = query;
    const { results, exact } = await service.ask({ start: timeText(from), end: timeText(to), ...rest });
    const context = `seed ${seed}, ${JSON.stringify(query)}`;
    if (to - from <= 300 * SECOND || !query.aggregate.startsWith('p')) expect(exact, context).toBe(true);

    const totals = results.map(({ total_ms }) => total_ms);
    expect(totals, context).toEqual(totals.toSorted((a, b) => b - a));
    const expected = new Map(expectedResults(spans, query).map((result) => [result.key, result]));
    for (const result of exact ? [] : results) {
      const truth = expected.get(result.key) ?? {};
      for (const time of ['self_ms', 'wait_ms', 'total_ms']) {
        if (Math.abs(result[time] - truth[time]) <= 0.01 * truth[time]) result[time] = truth[time];
      }
    }
    expect(new Map(results.map((result) => [result.key, result])), context).toEqual(expected);
    seen[exact ? 'exact' : 'estimated'] += results.length;
    seen.waiting += results.filter(({ wait_ms }) => wait_ms > 0).length;
  }
  // Empty answers would prove nothing.
  for (const [kind, count] of Object.entries(seen)) expect(count, `${kind} results`).toBeGreaterThan(50);
}

/** What `/api/v1/status` has to count. */
export function faultsOf(rows) {
  const spans = rows.filter(isSound);
  const parentOf = (span) => spans.find(({ trace, id }) => trace === span?.trace && id === span.parent);
  function isOwnAncestor(span) {
    const visited = new Set();
    for (let at = parentOf(span); at && !visited.has(at); at = parentOf(at)) visited.add(at);
    return visited.has(span);
  }
  return { malformed_spans: rows.length - spans.length, spans_in_cycles: spans.filter(isOwnAncestor).length };
}
