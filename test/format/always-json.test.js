import fc from 'fast-check';
import { expect, test } from 'vitest';
import { possibleLayouts } from '../../src/catalog/alterable-types.ts';
import { UNCHANGED } from '../../src/change/tuple.ts';
import { classicCodec } from '../../src/format/classic/values.ts';
import * as any from './support/arbitraries.js';
import { arrayOf, builtIn, extension, formatOf, insert, tableOf, update } from './support/direct.js';

const seed = Number(process.env.TEST_SEED ?? 1);

const BUILT_IN = `bool int2 int4 int8 oid xid cid float4 float8 numeric money char bytea bit varbit text uuid xml json jsonb
  date time timetz timestamp timestamptz interval inet cidr point lseg box path polygon line circle`;
const EXTENSIONS = 'ltree hstore geometry geography vector halfvec sparsevec';
const BASES = [...BUILT_IN.split(/\s+/).map(builtIn), ...EXTENSIONS.split(' ').map(extension)];
const RANGES = ['numeric', 'date', 'timestamp', 'timestamptz', 'int4'].flatMap((name) =>
  ['range', 'multirange'].map((kind) => ({ ...builtIn(name + kind), kind, subtype: builtIn(name) })),
);
const TYPES = [...BASES, ...RANGES, { ...extension('mood'), kind: 'enum', labels: ['ok'] }];
const compositeOf = (attributes, more) => ({ ...extension('pt'), kind: 'composite', attributes, ...more });

const PRINTED = [
  ...['t', '7', '007', '-0', '.5', '1.', '1e+20', '-$1,234.50', 'NaN', '-Infinity', 'infinity', '', '\\x00ff', '\\351'],
  ...['2024-01-15', '10:30:00.5+02', '2024-01-15 10:30:00.5+00', '1 day 02:00:00', '10.0.0.1', '"a"=>"1"', '{"a": 1}'],
  ...['(1,2)', '<(1,2),3>', '{1,2,3}', '{1,2}', '[1,2]', '{1:0.5}/5', '{[1,2)}', '[2024-01-15,2024-01-16)'],
];
const escaped = (text) => `"${text.replace(/["\\]/g, '\\$&')}"`;
/** What some type prints, whole or with one character replaced, and arbitrary text. */
const foreignText = fc.oneof(
  fc.constantFrom(...PRINTED),
  fc
    .tuple(fc.constantFrom(...PRINTED), fc.nat(), fc.constantFrom('"', '\\', '\n', 'x', '', '\\"', '\\\\'))
    .map(
      ([text, at, other]) => text.slice(0, at % (text.length + 1)) + other + text.slice((at % (text.length + 1)) + 1),
    ),
  any.text,
);

test.each([
  { format: 'classic' },
  { format: 'debezium' },
  { format: 'debezium', debezium: { decimal: 'string', time: 'isostring', binary: 'hex', interval: 'string' } },
  { format: 'debezium', debezium: { decimal: 'double', time: 'structured', hstore: 'map', placeholder: '' } },
  { format: 'debezium', debezium: { time: 'nanoseconds', binary: 'base64-url-safe', placeholder: '"\\' } },
])('a text of one type that is read as any other gives JSON: %j', async (sink) => {
  const { events } = await formatOf(sink);
  const columns = TYPES.flatMap((type) => [arrayOf(type), compositeOf([{ name: 'a"', type }])]);
  const table = tableOf('t', Object.fromEntries(columns.map((type, index) => [`c${index}`, { type }])));
  const property = fc.property(foreignText, (text) => {
    const row = TYPES.flatMap(() => [`{${escaped(text)}}`, `(${escaped(text)})`]);
    const [{ value }] = events(insert(table, row));
    const lost = row.filter((text, at) => value.after[`c${at}`] === null && value.unconverted[`after.c${at}`] !== text);
    expect(lost).toEqual([]);
  });
  fc.assert(property, { seed, numRuns: 250, examples: PRINTED.map((text) => [text]) });
  expect(events(update(table, null, Array(columns.length).fill(UNCHANGED)))).toHaveLength(1);
});

test('NaN is no number at a negative scale either', async () => {
  const { events } = await formatOf({ format: 'debezium' });
  const typmod = ((5 << 16) | (-3 & 0x7ff)) + 4;
  const [{ value }] = events(insert(tableOf('t', { n: { type: builtIn('numeric'), typmod } }), ['NaN']));
  expect([value.after, value.unconverted]).toEqual([{ n: null }, { 'after.n': 'NaN' }]);
});

test('after any history of a composite, a value is the object that was written or is left as text', () => {
  const VALUES = { int4: ['7', 7], text: ['hi', 'hi'], bool: ['t', true] };
  const life = fc.record({
    type: fc.constantFrom(...Object.keys(VALUES)),
    dropped: fc.constantFrom('never', 'never', 'just before the row', 'after the row'),
    renamed: fc.boolean(),
    remembered: fc.boolean(),
  });
  const outcomes = { object: 0, text: 0 };
  const property = fc.property(fc.array(life, { minLength: 1, maxLength: 9 }), fc.nat(), (lives, cut) => {
    const existing = 1 + (cut % lives.length);
    const candidates = lives.map(({ type, dropped, renamed, remembered }, index) => ({
      attribute: dropped === 'never' || remembered ? { name: `a${index}`, type: builtIn(type) } : null,
      dropped: dropped !== 'never',
      recent: dropped !== 'never' || renamed || index >= existing,
    }));
    const written = [...lives.entries()]
      .slice(0, existing)
      .filter(([, { dropped }]) => dropped !== 'just before the row');
    const { encode } = classicCodec(compositeOf([], { layouts: possibleLayouts(candidates) }));
    let json;
    try {
      json = encode(`(${written.map(([, { type }]) => VALUES[type][0])})`);
    } catch {
      outcomes.text++;
      expect(lives.some(({ dropped }) => dropped !== 'never')).toBe(true);
      return;
    }
    outcomes.object++;
    expect(JSON.parse(json)).toEqual(Object.fromEntries(written.map(([at, { type }]) => [`a${at}`, VALUES[type][1]])));
  });
  fc.assert(property, { seed, numRuns: 2000 });
  expect(Math.min(outcomes.object, outcomes.text)).toBeGreaterThan(200);
});
