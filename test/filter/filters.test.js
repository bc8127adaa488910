import { expect, test } from 'vitest';
import { eventOf, filtersOf, TABLE, verdict } from './support.js';

const keptOf = (definitions, numbers) => {
  const keeps = filtersOf(definitions).filters.forTable(TABLE);
  return numbers.filter((n) => keeps(eventOf(`{"n":${n}}`)));
};

test('default says whether matches are kept, and every filter must keep an event', () => {
  const [large, even] = [{ condition: 'value.n > 2' }, { condition: 'value.n % 2 == 0', default: false }];
  expect(keptOf({ large }, [1, 2, 3, 4])).toEqual([3, 4]);
  expect(keptOf({ even }, [1, 2, 3, 4])).toEqual([1, 3]);
  expect(keptOf({ large, even }, [1, 2, 3, 4])).toEqual([3]);
});

test.for([
  [{}, true],
  [{ includes: ['public.m*'] }, true],
  [{ includes: ['public.other'] }, false],
  [{ excludes: ['*.metrics'] }, false],
  [{ includes: ['public.metrics'], excludes: ['public.*'] }, false],
])('with the tables %j, a filter applies to public.metrics: %s', ([tables, applies]) => {
  const { filters } = filtersOf({ mine: { condition: 'false', ...tables } });
  expect(filters.forTable(TABLE) !== undefined).toBe(applies);
});

test.for([true, false])('with default = %s, an error keeps the event and warns once, without values', (keeps) => {
  const { filters, warnings } = filtersOf({ mine: { condition: 'value.n > 2', default: keeps } });
  const results = [1, 2, 3].map(() => filters.forTable(TABLE)(eventOf('{"n":"private"}')));
  expect(results).toEqual([true, true, true]);
  expect(warnings).toEqual([
    expect.stringMatching(/filters\.mine.* public\.metrics.* expected a number, found string/),
  ]);
  expect(warnings[0]).not.toContain('private');
});

test('a null value, as in a tombstone, is nil', () => {
  expect(verdict('value == nil && key.id == 7', null)).toBe(true);
  expect(verdict('value.op == "d"', null)).toBe(false);
});

test('an event that is too much for a condition is kept', () => {
  expect(verdict('any(1..value.n, any(1..value.n, false))', '{"n":100000}')).toContain('more than 1000000 steps');
  expect(verdict('value == 1', '['.repeat(100_000) + ']'.repeat(100_000))).toContain('too deeply nested');
});
