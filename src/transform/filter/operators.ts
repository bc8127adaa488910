import { createRequire } from 'node:module';
import {
  asArray,
  asInteger,
  asNumeric,
  asString,
  compare,
  EvaluationError,
  equal,
  exact,
  isInteger,
  isMap,
  type Value,
} from './values.ts';

export type Operator = (left: Value, right: Value) => Value;

const orNil =
  (operator: Operator): Operator =>
  (left, right) =>
    left === null || right === null ? null : operator(left, right);
const float = (value: Value) => Number(asNumeric(value));

const arithmetic = (floats: (a: number, b: number) => number, integers: (a: bigint, b: bigint) => bigint) =>
  orNil((left, right) => {
    const result = floats(float(left), float(right));
    const small = typeof left === 'number' && typeof right === 'number' && Number.isSafeInteger(result);
    return small || !isInteger(left) || !isInteger(right) ? result : exact(integers(asInteger(left), asInteger(right)));
  });

const textTest =
  (test: (text: string, part: string) => boolean): Operator =>
  (left, right) =>
    left !== null && right !== null && test(asString(left), asString(right));

export const add = arithmetic(
  (a, b) => a + b,
  (a, b) => a + b,
);
export const subtract = arithmetic(
  (a, b) => a - b,
  (a, b) => a - b,
);
export const startsWith = textTest((text, part) => text.startsWith(part));
export const endsWith = textTest((text, part) => text.endsWith(part));

function remainder(left: Value, right: Value): Value {
  if (right === 0) throw new EvaluationError('division by zero');
  return exact(asInteger(left) % asInteger(right));
}

function isIn(needle: Value, haystack: Value): boolean {
  if (isMap(haystack)) return needle !== null && Object.hasOwn(haystack, asString(needle));
  return haystack !== null && asArray(haystack).some((item) => equal(needle, item));
}

/** The operators that evaluate both sides and keep nothing between events. */
export const OPERATORS = new Map<string, Operator>(
  Object.entries({
    '==': equal,
    '!=': (left, right) => !equal(left, right),
    '<': (left, right) => compare(left, right) < 0,
    '>': (left, right) => compare(left, right) > 0,
    '<=': (left, right) => compare(left, right) <= 0,
    '>=': (left, right) => compare(left, right) >= 0,
    '+': (left, right) => (typeof left === 'string' && typeof right === 'string' ? left + right : add(left, right)),
    '-': subtract,
    '*': arithmetic(
      (a, b) => a * b,
      (a, b) => a * b,
    ),
    '/': orNil((left, right) => float(left) / float(right)),
    '%': orNil(remainder),
    '**': orNil((left, right) => float(left) ** float(right)),
    in: isIn,
    contains: textTest((text, part) => text.includes(part)),
    startsWith,
    endsWith,
  } satisfies Record<string, Operator>),
);

const MAX_PATTERN_LENGTH = 4096;

/** A `matches` that keeps its last pattern compiled. RE2 runs in linear time, and is the syntax that Go has. */
export function matcher(): Operator {
  const { RE2JS }: typeof import('re2js') = createRequire(import.meta.url)('re2js');
  let last: import('re2js').RE2JS | undefined;
  return textTest((text, pattern) => {
    if (pattern.length > MAX_PATTERN_LENGTH)
      throw new EvaluationError(`the pattern is longer than ${MAX_PATTERN_LENGTH} characters`);
    try {
      if (last?.pattern() !== pattern) last = RE2JS.compile(pattern);
    } catch {
      throw new EvaluationError('the pattern is not valid RE2, which has no look-around or back-references');
    }
    return last.test(text);
  });
}
