import { exact, isMap, type Value } from './values.ts';

/** Whether `JSON.parse` may have rounded an integer anywhere in the value. */
export function mayBeRounded(value: Value): boolean {
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return typeof value === 'object' && value !== null && Object.values(value).some(mayBeRounded);
}

/** No name from PostgreSQL has a NUL in it. */
const BIG = '\0integer';

/** Several times slower than `JSON.parse`, which on Node.js 20 does not show its reviver a number's digits. */
export function parseExactly(json: string): Value {
  let inString = false;
  const marked = json.replace(/"|\\.|-?\d[\d.eE+-]*/g, (token) => {
    if (token === '"') inString = !inString;
    return !inString && /^-?\d{16,39}$/.test(token) ? JSON.stringify({ [BIG]: token }) : token;
  });
  return JSON.parse(marked, (_, value: Value) =>
    isMap(value) && BIG in value ? exact(BigInt(String(value[BIG]))) : value,
  );
}
