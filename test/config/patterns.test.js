import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseTableName, TableSelector } from '../../src/config/patterns.ts';
import { postgres } from '../rig/index.js';
import { refusal } from './support.js';

const select = (includes, excludes = []) => new TableSelector({ includes, excludes }, 'postgresql.tables');
const inPublic = (name) => ({ schema: 'public', name });

test.for([
  ['metrics', ['metrics'], ['metrics2', 'my_metrics', 'Metrics']],
  ['Metrics', ['metrics'], ['Metrics']],
  ['"Metrics"', ['Metrics'], ['metrics']],
  ['status_*', ['status_', 'status_12h'], ['status', 'a_status_1']],
  ['status_+h', ['status_1h', 'status_12h'], ['status_h']],
  ['status_?h', ['status_1h', 'status_𝄞h'], ['status_h', 'status_12h']],
  ['"A-*"', ['A-', 'A-b.c', 'A-\n'], ['a-']],
  ['"a\\*b"', ['a*b'], ['axb', 'a\\*b']],
  ['"a.(b)*"', ['a.(b)1'], ['axb1']],
  ['"a""b"', ['a"b'], ['a""b']],
  ['Größe$', ['größe$'], ['grosse']],
  ['event', ['event'], ['events']],
])('public.%s selects what it should', ([part, selected, others]) => {
  const selector = select([`public.${part}`]);
  expect([...selected, ...others].filter((name) => selector.matches(inPublic(name)))).toEqual(selected);
  expect(selector.matches({ schema: 'other', name: selected[0] })).toBe(false);
});

test('excludes win, and with no includes nothing is selected', () => {
  const selector = select(['*.*', 'public.a', 'public.b', 'PUBLIC.b'], ['*.a']);
  expect(['a', 'b', 'c'].map((name) => selector.matches(inPublic(name)))).toEqual([false, true, true]);
  expect(selector).toMatchObject({ exactNames: [inPublic('b')], hasWildcards: true, isEmpty: false });
  expect(select([]).matches(inPublic('a'))).toBe(false);
});

test('a pattern that would make a regular expression backtrack for ever is answered', () => {
  expect(select([`public.${'*a'.repeat(30)}b`]).matches(inPublic('a'.repeat(63)))).toBe(false);
});

test('PostgreSQL, given the patterns as regular expressions, selects the same names', async () => {
  const text = (units, maxLength) => fc.string({ unit: fc.constantFrom(...units), minLength: 1, maxLength });
  const pattern = text([...'aaé.[$(|\n**+?', '\\*', '\\\\'], 4);
  const pairs = fc.sample(fc.tuple(pattern, text('aaaé.[$(|\n*\\', 3)), { seed: 1, numRuns: 3000 });
  const selectors = pairs.map(([part]) => select([`public."${part}"`]));
  const { rows } = await (await postgres('new')).query(
    'SELECT name ~ regex AS found FROM unnest($1::text[], $2::text[]) WITH ORDINALITY t (name, regex, i) ORDER BY i',
    [pairs.map(([, name]) => name), selectors.map((selector) => selector.toRegexes().includes[0][1])],
  );
  const found = pairs.map(([, name], i) => selectors[i].matches(inPublic(name)));
  expect(found).toEqual(rows.map((row) => row.found));
  expect(found.filter(Boolean).length).toBeGreaterThan(100);
});

test.for([
  ['metrics', 'has no schema. Write public.metrics'],
  ['a.b.c', 'is not of the form schema.table'],
  ['public.', 'is not of the form schema.table'],
  ['public.my-table', 'public."my-table"'],
  ['public."open', 'is not of the form schema.table'],
  ['public.“curly”', 'is not of the form schema.table'],
  [`public.${'é'.repeat(32)}`, 'can match nothing'],
])('the pattern %s is refused', async ([pattern, problem]) => {
  const { text } = await refusal(() => select(['public.*'], [pattern]));
  expect(text).toContain('in postgresql.tables.excludes');
  expect(text).toContain(problem);
});

test('a table’s name is read as SQL reads it', async () => {
  expect(parseTableName('Metrics')).toEqual(inPublic('metrics'));
  expect(parseTableName('"A.b"."c*""d"')).toEqual({ schema: 'A.b', name: 'c*"d' });
  for (const text of ['public.*', 'a.b.c', '', 'a; DROP TABLE b']) {
    expect((await refusal(() => parseTableName(text))).text).toContain("is not a table's name");
  }
});
