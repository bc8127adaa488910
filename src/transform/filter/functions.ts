import { parseExactly } from './json.ts';
import { add, endsWith, startsWith, subtract } from './operators.ts';
import { parseDuration, parseTime } from './time.ts';
import {
  asArray,
  asBoolean,
  asInteger,
  asMap,
  asNumeric,
  asString,
  compare,
  EvaluationError,
  exact,
  isMap,
  member,
  typeOf,
  type Value,
} from './values.ts';

export interface BuiltIn {
  arity: readonly [least: number, most: number];
  apply(...args: Value[]): Value;
}

/** Like arithmetic, a function of nil is nil. */
const takes = (least: number, most: number, apply: BuiltIn['apply']): BuiltIn => ({
  arity: [least, most],
  apply: (...args) => (args.includes(null) ? null : apply(...args)),
});
const unary = (apply: (value: Value) => Value) => takes(1, 1, apply);
const ofStrings = (least: number, most: number, apply: (...args: string[]) => Value) =>
  takes(least, most, (...args) => apply(...args.map(asString)));
const rounding = (round: (value: number) => number) =>
  unary((value) => (typeof value === 'bigint' ? value : round(Number(asNumeric(value)))));
const bitwise = (apply: (a: bigint, b: bigint) => bigint) =>
  takes(2, 2, (a, b) => exact(apply(asInteger(a), asInteger(b))));

/** As in SQL, aggregates pass over the NULLs in an array. */
const numbersIn = (values: Value[]) =>
  values
    .flat()
    .filter((value) => value !== null)
    .map(asNumeric);
const sum = (values: Value[]) => numbersIn(values).reduce<Value>(add, 0);
const extreme = (sign: number) =>
  takes(1, Infinity, (...args) =>
    numbersIn(args).reduce<Value>(
      (best, next) => (best === null || sign * compare(next, best) > 0 ? next : best),
      null,
    ),
  );

/** Positions count characters, as slices do. */
const position = (text: string, index: number) => (index < 0 ? -1 : [...text.slice(0, index)].length);

function length(value: Value): number {
  if (typeof value === 'string') return [...value].length;
  return isMap(value) ? Object.keys(value).length : asArray(value).length;
}

function trim(text: string, cutset?: string): string {
  if (cutset === undefined) return text.trim();
  const characters = [...text];
  const kept = (character: string) => !cutset.includes(character);
  return characters.slice(Math.max(0, characters.findIndex(kept)), characters.findLastIndex(kept) + 1).join('');
}

const MAX_ADDED_CHARACTERS = 1024 * 1024;

/** The one place where text multiplies, which nested calls would make exponential. */
function join(pieces: readonly string[], separator: string): string {
  if (pieces.length * separator.length <= MAX_ADDED_CHARACTERS) return pieces.join(separator);
  throw new EvaluationError(`it inserts more than ${MAX_ADDED_CHARACTERS} characters into a text`);
}

function toInteger(value: Value): Value {
  if (typeof value === 'string' && /^[+-]?\d{1,39}$/.test(value)) return exact(BigInt(value));
  const number = asNumeric(value);
  if (typeof number === 'bigint') return number;
  if (!Number.isFinite(number)) throw new EvaluationError('expected a finite number');
  return exact(BigInt(Math.trunc(number)));
}

const toFloat = (value: Value) =>
  Number(typeof value === 'string' && /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(value) ? value : asNumeric(value));

function toText(value: Value): string {
  if (typeof value === 'object') throw new EvaluationError(`expected a single value, found ${typeOf(value)}`);
  return String(value);
}

function fromJson(text: string): Value {
  try {
    return parseExactly(text);
  } catch {
    throw new EvaluationError('expected JSON');
  }
}

export const FUNCTIONS = new Map<string, BuiltIn>(
  Object.entries({
    len: unary(length),
    type: { arity: [1, 1], apply: typeOf },
    int: unary(toInteger),
    float: unary(toFloat),
    string: unary(toText),
    lower: ofStrings(1, 1, (text) => text.toLowerCase()),
    upper: ofStrings(1, 1, (text) => text.toUpperCase()),
    trim: ofStrings(1, 2, trim),
    trimPrefix: ofStrings(2, 2, (text, part) => (text.startsWith(part) ? text.slice(part.length) : text)),
    trimSuffix: ofStrings(2, 2, (text, part) =>
      text.endsWith(part) ? text.slice(0, text.length - part.length) : text,
    ),
    hasPrefix: takes(2, 2, startsWith),
    hasSuffix: takes(2, 2, endsWith),
    indexOf: ofStrings(2, 2, (text, part) => position(text, text.indexOf(part))),
    lastIndexOf: ofStrings(2, 2, (text, part) => position(text, text.lastIndexOf(part))),
    replace: ofStrings(3, 3, (text, part, other) => join(part === '' ? ['', ...text, ''] : text.split(part), other)),
    split: ofStrings(2, 2, (text, separator) => (separator === '' ? [...text] : text.split(separator))),
    join: takes(1, 2, (items, separator = '') => join(asArray(items).map(asString), asString(separator))),
    abs: unary((value) => (compare(value, 0) < 0 ? subtract(0, value) : asNumeric(value))),
    ceil: rounding(Math.ceil),
    floor: rounding(Math.floor),
    round: rounding((value) => Math.sign(value) * Math.round(Math.abs(value))),
    min: extreme(-1),
    max: extreme(1),
    sum: unary((items) => sum(asArray(items))),
    mean: unary((items) => Number(sum(asArray(items))) / (numbersIn(asArray(items)).length || 1)),
    bitand: bitwise((a, b) => a & b),
    bitor: bitwise((a, b) => a | b),
    bitxor: bitwise((a, b) => a ^ b),
    first: unary((items) => member(items, 0)),
    last: unary((items) => member(items, -1)),
    get: takes(2, 2, member),
    keys: unary((map) => Object.keys(asMap(map))),
    values: unary((map) => Object.values(asMap(map))),
    fromJSON: ofStrings(1, 1, fromJson),
    fromBase64: ofStrings(1, 1, (text) => Buffer.from(text, 'base64').toString()),
    date: ofStrings(1, 1, parseTime),
    duration: ofStrings(1, 1, parseDuration),
  } satisfies Record<string, BuiltIn>),
);

type Loop = (items: Value[], each: (item: Value) => Value) => Value;

const testing =
  (loop: (items: Value[], test: (item: Value) => boolean) => Value): Loop =>
  (items, each) =>
    loop(items, (item) => asBoolean(each(item)));

/** The functions whose second argument is evaluated for each element of the first. */
export const LOOPS = new Map<string, Loop>(
  Object.entries({
    all: testing((items, test) => items.every(test)),
    any: testing((items, test) => items.some(test)),
    none: testing((items, test) => !items.some(test)),
    one: testing((items, test) => items.filter(test).length === 1),
    count: testing((items, test) => items.filter(test).length),
    filter: testing((items, test) => items.filter(test)),
    find: testing((items, test) => items.find(test) ?? null),
    map: (items, each) => items.map(each),
  } satisfies Record<string, Loop>),
);
