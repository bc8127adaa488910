/** An integer is a `bigint` only where a `number` would round it. */
export type Numeric = number | bigint;
export type Value = null | boolean | string | Numeric | Value[] | Members;
export interface Members {
  [name: string]: Value;
}

/** A condition met values that it cannot work on. The message names types, never values. */
export class EvaluationError extends Error {}

const isNumeric = (value: Value): value is Numeric => typeof value === 'number' || typeof value === 'bigint';
export const isInteger = (value: Value) => typeof value === 'bigint' || Number.isSafeInteger(value);
export const isMap = (value: Value): value is Members =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** Integers are exact up to 128 bits, and floats beyond, so that arithmetic cannot grow them without end. */
export function exact(integer: bigint): Numeric {
  const rounded = Number(integer);
  return Number.isSafeInteger(rounded) || Math.abs(rounded) > 2 ** 128 ? rounded : integer;
}

export function typeOf(value: Value): string {
  if (value === null) return 'nil';
  if (isNumeric(value)) return isInteger(value) ? 'int' : 'float';
  if (typeof value === 'object') return Array.isArray(value) ? 'array' : 'map';
  return typeof value === 'boolean' ? 'bool' : 'string';
}

const mismatch = (wanted: string, value: Value) => new EvaluationError(`expected ${wanted}, found ${typeOf(value)}`);

/** Nil, as from a NULL column or a missing row, is false. */
export function asBoolean(value: Value): boolean {
  if (value === null || typeof value === 'boolean') return value === true;
  throw mismatch('true or false', value);
}

export function asString(value: Value): string {
  if (typeof value === 'string') return value;
  throw mismatch('a string', value);
}

export function asNumeric(value: Value): Numeric {
  if (isNumeric(value)) return value;
  // JSON has no other way to carry these floats.
  if (value === 'NaN' || value === 'Infinity' || value === '-Infinity') return Number(value);
  throw mismatch('a number', value);
}

export function asInteger(value: Value): bigint {
  if (isInteger(value)) return BigInt(value as Numeric);
  throw mismatch('an int', value);
}

export function asArray(value: Value): Value[] {
  if (Array.isArray(value)) return value;
  throw mismatch('an array', value);
}

export function asMap(value: Value): Members {
  if (isMap(value)) return value;
  throw mismatch('a map', value);
}

/** What is missing is nil. Only a map's own members exist, so nothing of JavaScript can be reached. */
export function member(target: Value, name: Value): Value {
  if (target === null || name === null) return null;
  if (Array.isArray(target)) return target.at(Number(asInteger(name))) ?? null;
  const key = asString(name);
  return Object.hasOwn(asMap(target), key) ? ((target as Members)[key] ?? null) : null;
}

export function equal(left: Value, right: Value): boolean {
  if (left === right) return true;
  if (isNumeric(left) && isNumeric(right)) return left <= right && left >= right;
  if (Array.isArray(left) && Array.isArray(right)) {
    return left.length === right.length && left.every((item, i) => equal(item, right[i] ?? null));
  }
  if (!isMap(left) || !isMap(right)) return false;
  const names = Object.keys(left);
  const same = (name: string) => Object.hasOwn(right, name) && equal(member(left, name), member(right, name));
  return names.length === Object.keys(right).length && names.every(same);
}

/** Negative, zero or positive; NaN when there is no order, which makes every comparison false. */
export function compare(left: Value, right: Value): number {
  if (left === null || right === null) return Number.NaN;
  if (typeof left === 'string' && typeof right === 'string')
    return Buffer.compare(Buffer.from(left), Buffer.from(right));
  const [a, b] = [asNumeric(left), asNumeric(right)];
  if (a < b) return -1;
  if (a > b) return 1;
  return a <= b ? 0 : Number.NaN;
}
