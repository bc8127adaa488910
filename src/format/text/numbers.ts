/** Numbers stay text: these move digits and never round. */

export const isSpecial = (text: string): boolean => text === 'NaN' || text === 'Infinity' || text === '-Infinity';

const checked =
  (pattern: RegExp, what: string) =>
  (text: string): string => {
    if (!pattern.test(text)) throw new SyntaxError(`not ${what}`);
    return text;
  };

/** These give back a text that is also a JSON number, and throw on any other. */
export const checkedInteger = checked(/^-?(?:0|[1-9]\d*)$/, 'an integer');
export const checkedDecimal = checked(/^-?(?:0|[1-9]\d*)(?:\.\d+)?$/, 'a decimal');
export const checkedFloat = checked(/^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d+)?$/, 'a float');

/** `1.50` as `1.5`, and `2.0` as `2`. The text has no exponent. */
export function trimFraction(text: string): string {
  if (!text.endsWith('0') || !text.includes('.')) return text;
  let end = text.length;
  while (text[end - 1] === '0') end--;
  return text.slice(0, text[end - 1] === '.' ? end - 1 : end);
}

/** `1.5e+03` as `1500`. */
export function withoutExponent(text: string): string {
  const match = /^(-?)(\d)\.?(\d*)e([+-]\d{1,3})$/.exec(text);
  if (!match) return text;
  const [, sign, first, rest, exponent] = match;
  const all = `${first}${rest}`;
  const point = Number(exponent) + 1;
  if (point <= 0) return `${sign}0.${'0'.repeat(-point)}${all}`;
  return point >= all.length ? sign + all.padEnd(point, '0') : `${sign}${all.slice(0, point)}.${all.slice(point)}`;
}

/** A decimal as C's `%g` lays it out, with an exponent below 1e-04 and from 1e+06, but with all of its digits. */
export function generalNotation(text: string): string {
  const [, sign, whole, part = ''] = /^(-?)(\d+)(?:\.(\d+))?$/.exec(text) ?? [];
  if (whole === undefined) return text;
  const all = whole + part;
  const first = all.search(/[1-9]/);
  const exponent = whole.length - 1 - first;
  if (first < 0 || (exponent >= -4 && exponent < 6)) return trimFraction(text);
  const mantissa = trimFraction(`${all[first]}.${all.slice(first + 1)}0`);
  return `${sign}${mantissa}e${exponent < 0 ? '-' : '+'}${String(Math.abs(exponent)).padStart(2, '0')}`;
}
