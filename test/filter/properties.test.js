import fc from 'fast-check';
import { expect, test } from 'vitest';
import { HypertailError } from '../../src/errors.ts';
import { FUNCTIONS, LOOPS } from '../../src/transform/filter/functions.ts';
import { parseExactly } from '../../src/transform/filter/json.ts';
import { verdict } from './support.js';

const seeded = (numRuns) => ({ seed: 1, numRuns });
const int64 = fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n);

test('64-bit integers compare and calculate exactly', () => {
  const nearLimit = fc.bigInt(-5n, 5n).map((offset) => 2n ** 53n + offset);
  const integer = fc.oneof(int64, nearLimit, fc.bigInt(-100_000_000n, 100_000_000n));
  fc.assert(
    fc.property(integer, integer, (a, b) => {
      const results = { '+': a + b, '-': a - b, '*': a * b, '<': a < b, '==': a === b, ...(b && { '%': a % b }) };
      for (const [operator, result] of Object.entries(results)) {
        expect(verdict(`(value.a ${operator} value.b) == ${result}`, `{"a":${a},"b":${b}}`)).toBe(true);
      }
    }),
    seeded(300),
  );
});

test('an expression written with only the parentheses that it needs has the value of its tree', () => {
  const OPERATORS = [
    { text: '+', level: 1, apply: (a, b) => a + b },
    { text: '-', level: 1, apply: (a, b) => a - b },
    { text: '*', level: 2, apply: (a, b) => a * b },
  ];
  const within = (level, node) => (node.level < level ? `(${node.text})` : node.text);
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 4 },
      fc.bigInt(-9n, 9n).map((value) => ({ text: String(value), level: 3, value })),
      fc.tuple(fc.constantFrom(...OPERATORS), tie('tree'), tie('tree')).map(([{ text, level, apply }, a, b]) => ({
        text: `${within(level, a)} ${text} ${within(level + 1, b)}`,
        level,
        value: apply(a.value, b.value),
      })),
    ),
  }));
  fc.assert(
    fc.property(tree, ({ text, value }) => verdict(`${text} == value.n`, `{"n":${value}}`) === true),
    seeded(500),
  );
});

test('any text can be written as a literal', () => {
  fc.assert(
    fc.property(fc.string({ unit: 'binary' }), (text) => {
      return verdict(`value.s == ${JSON.stringify(text)}`, JSON.stringify({ s: text })) === true;
    }),
    seeded(500),
  );
});

test('the exact parser reads what JSON.parse reads, and keeps a large integer beside it', () => {
  const text = fc.string({ unit: fc.constantFrom('"', '\\', '1234567890123456789', '-', 'e') });
  const other = fc.oneof(text, fc.jsonValue()).filter((value) => !/[[:,]-?\d{16}/.test(JSON.stringify([value])));
  fc.assert(
    fc.property(other, int64, (value, integer) => {
      const [first, second] = parseExactly(`[${JSON.stringify(value)},${integer}]`);
      expect(first).toEqual(JSON.parse(JSON.stringify(value)));
      expect(BigInt(second)).toBe(integer);
    }),
    seeded(500),
  );
});

/** A fault must be one that the language reports, not an exception of the engine. */
function isOrderly(condition, value) {
  try {
    return !String(verdict(condition, value)).includes('too large or too deeply nested');
  } catch (error) {
    return error instanceof HypertailError && /column \d+|is empty/.test(error.message);
  }
}

test('any sequence of tokens is compiled or refused with a position', () => {
  const words =
    'value .a nil true 1 0x 1e 0b_ 1_.e5 "a" "\\U99999999" in not matches if else len any ?. ?? .. ** /* //';
  const token = fc.constantFrom(...words.split(' '), ...'()[]{}?:,.|#+-*/%!<"\'`\\ \n', '==', '&&');
  fc.assert(
    fc.property(fc.array(token, { maxLength: 9 }), (tokens) => isOrderly(tokens.join(''), '{"a":1}')),
    seeded(5000),
  );
});

test('every operator and function copes with operands of any type', () => {
  const operand = fc.constantFrom(
    ...['nil', 'true', '0', '-1', '1.5', '1e308', '9007199254740993', '(0 / 0)', '(1 / 0)', '""', '"a"', '"NaN"'],
    ...['"0000-00-00"', '"1h"', '[]', '[1, nil]', '["a"]', '[[1]]', '{a: 1}', 'value', 'value.a', 'value.big'],
  );
  const operator = fc.constantFrom(...'== < + - * / % ** .. ?? && || in contains matches'.split(' '));
  const name = fc.constantFrom(...FUNCTIONS.keys(), ...LOOPS.keys());
  const expression = fc.oneof(
    fc.tuple(operand, operator, operand).map((parts) => parts.join(' ')),
    fc.tuple(operand, operand, operand).map(([a, b, c]) => `(${a})[${b}] == (${a})[${b}:${c}]`),
    fc.tuple(name, fc.array(operand, { minLength: 1, maxLength: 3 })).map(([called, args]) => `${called}(${args})`),
  );
  fc.assert(
    fc.property(expression, (text) => isOrderly(`(${text}) == 1`, '{"a":[1,"a"],"big":1e400}')),
    seeded(5000),
  );
});
