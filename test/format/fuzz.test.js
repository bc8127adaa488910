import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { canonicalJson } from '../../src/format/classic/json-text.ts';
import { parseArray, parseHstore, parseMultirange, parseRange, parseRecord } from '../../src/format/text/containers.ts';
import { bigEndianWkb, ewkbBytes } from '../../src/format/text/ewkb.ts';
import * as temporal from '../../src/format/text/temporal.ts';
import * as any from './support/arbitraries.js';
import { arrayOf, builtIn, emptyOutput, extension, failureOf, formatOf, insert, tableOf } from './support/direct.js';

const RUNS = { seed: Number(process.env.TEST_SEED ?? 1), numRuns: 1500 };

/** Valid text with a few pieces cut out, put in or replaced. */
const damaged = (valid) =>
  fc
    .tuple(valid, fc.array(fc.tuple(fc.nat(), fc.nat(3), fc.oneof(any.text, fc.constantFrom(...'0f9:-."')))))
    .map(([text, edits]) =>
      edits
        .slice(0, 3)
        .reduce((result, [place, length, insertion]) => {
          const at = place % (result.length + 1);
          return result.slice(0, at) + insertion + result.slice(at + length);
        }, text)
        .toWellFormed(),
    );

const COLLECTION =
  '0107000020E6100000020000000101000000000000000000F03F000000000000004001050000000100000001020000000200000000000000000000000000000000000000000000000000F03F000000000000F03F';

const PARSERS = {
  arrays: [(text) => parseArray(text, ','), fc.oneof(any.array(any.text), any.matrix(any.text))],
  records: [parseRecord, any.record(any.text, any.text)],
  ranges: [parseRange, any.range(any.modernDate, String)],
  multiranges: [parseMultirange, any.multirange(any.range(any.modernDate, String))],
  hstore: [parseHstore, fc.constant('"a"=>"1", "b\\""=>NULL')],
  timestamps: [temporal.epochSeconds, fc.constantFrom('2024-01-15 10:30:00.123', '0044-03-15 12:00:00 BC')],
  'times with a zone': [temporal.utcClock, fc.constant('12:00:12.054321-07:30')],
  intervals: [temporal.intervalMicros, fc.constant('-1 years -2 mons +3 days -04:05:06.000007')],
  geometries: [(text) => bigEndianWkb(ewkbBytes(text)), fc.constant(COLLECTION)],
};

test.each(Object.entries(PARSERS))('damaged %s are read or refused, without quoting them', (_name, [parse, valid]) => {
  const outcomes = new Set();
  const property = fc.property(damaged(valid), (text) => {
    try {
      expect(parse(text)).not.toBeNaN();
      outcomes.add('read');
    } catch (error) {
      outcomes.add('refused');
      expect(['SyntaxError', 'RangeError']).toContain(error.name);
      expect(error.message).toMatch(/^[\w ".,<>=]+$/);
    }
  });
  fc.assert(property, RUNS);
  expect(outcomes.size).toBe(2);
});

test('rewriting JSON keeps its meaning, and ends on any text', () => {
  const parse = (text) => {
    try {
      return JSON.parse(text);
    } catch {
      return undefined;
    }
  };
  const property = fc.property(damaged(any.json), (text) => {
    const rewritten = canonicalJson(text);
    if (parse(text) !== undefined) expect(parse(rewritten)).toEqual(parse(text));
  });
  fc.assert(property, RUNS);
});

describe.each(['classic', 'debezium'])('the %s format', (name) => {
  const pair = {
    ...builtIn('pair'),
    kind: 'composite',
    attributes: ['a', 'b'].map((a) => ({ name: a, type: builtIn('text') })),
  };

  test.each([
    ['arrays', arrayOf(builtIn('text'))],
    ['records', pair],
    ['hstore', extension('hstore')],
    ['intervals', builtIn('interval')],
    ['geometries', extension('geometry')],
  ])('sends valid JSON for damaged %s, and keeps the text of what it cannot read', async (kind, type) => {
    const format = await formatOf({ format: name });
    const table = tableOf('t', { v: { type } });
    const property = fc.property(damaged(PARSERS[kind][1]), (text) => {
      const [{ value }] = format.events(insert(table, [text]));
      if (value.after.v === null) expect(value.unconverted).toEqual({ 'after.v': text });
    });
    fc.assert(property, { ...RUNS, numRuns: 300 });
  });

  test('refuses an event that is longer than a string can be, and sends no part of it', async () => {
    const format = await formatOf({ format: name });
    const columns = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`c${index}`, 'uuid']));
    const out = emptyOutput();
    const large = insert(tableOf('wide', columns), Array(40).fill('0'.repeat(2 ** 24)));
    const failure = failureOf(() => format.encode(large, out));
    expect(failure).toMatchObject({ name: 'UnencodableError', salvage: '{"table":"public.wide","op":"insert"}' });
    expect(failure.message).toContain('over 512 MiB');
    expect([out.messages, out.json.size, out.json.take().byteLength]).toEqual([[], 0, 0]);
  });
});

test('nesting past the limits is refused or passed through, and never overflows the stack', () => {
  const deep = (open, close) => open.repeat(100_000) + close.repeat(100_000);
  expect(parseArray('{{{{{{1}}}}}}', ',')).toEqual([[[[[['1']]]]]]);
  expect(() => parseArray(deep('{', '}'), ',')).toThrow('too many dimensions');
  expect(canonicalJson(`${'[ '.repeat(200)}1${']'.repeat(200)}`)).not.toContain(' ');
  expect(canonicalJson(deep('[ ', ']'))).toBe(deep('[ ', ']'));
  expect(() => bigEndianWkb(ewkbBytes('010700000001000000'.repeat(100_000)))).toThrow('nested too deeply');
  expect(() => bigEndianWkb(ewkbBytes('0102000000FFFFFFFF'))).toThrow('cut short');
});
