import { exact, type Value } from './values.ts';

/** A fault in the text of a condition. */
export class ConditionError extends Error {
  /** Where in the text, from 0. */
  readonly offset: number;

  constructor(problem: string, offset: number) {
    super(problem);
    this.offset = offset;
  }
}

export interface Token {
  kind: 'literal' | 'word' | 'symbol' | 'end';
  text: string;
  offset: number;
  value?: Value;
}

const SPACE = /(?:\s+|\/\/[^\n]*|\/\*.*?\*\/)*/sy;
const NUMBER = /0x[\da-f_]+|0o[0-7_]+|0b[01_]+|(?:\d[\d_]*(?:\.(?!\.)[\d_]*)?|\.\d[\d_]*)(?:e[+-]?\d+)?/iy;
const STRING = /"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|`[^`]*`/y;
const WORD = /[\p{L}_$][\p{L}\p{N}_$]*/uy;
const SYMBOL = /\?\.(?!\d)|\?\?|\.\.|\*\*|&&|\|\||[=!<>]=|[-+*/%^!<>?:.,|#()[\]{}]/y;

const HINTS = new Map([
  ['=', 'write == to compare'],
  ['&', 'write && for "and"'],
  ...[...'"\'`'].map((quote) => [quote, 'this text has no closing quote'] as const),
  ...[...'“”‘’'].map((quote) => [quote, 'write plain quotes instead of curly ones'] as const),
]);

export function tokenize(source: string): Token[] {
  const tokens: Token[] = [];
  let offset = 0;
  const at = (pattern: RegExp) => {
    pattern.lastIndex = offset;
    return pattern.exec(source)?.[0] ?? '';
  };
  for (offset += at(SPACE).length; offset < source.length; offset += at(SPACE).length) {
    const [number, string, word] = [at(NUMBER), at(STRING), at(WORD)];
    const text = number || string || word || at(SYMBOL);
    if (text === '') {
      const character = source.charAt(offset);
      const keyword = tokens.at(-2);
      if (keyword?.text === 'let') throw new ConditionError('"let" is not supported', keyword.offset);
      throw new ConditionError(HINTS.get(character) ?? `${JSON.stringify(character)} is not supported`, offset);
    }
    if (number) tokens.push({ kind: 'literal', text, offset, value: numberOf(text, offset) });
    else if (string) tokens.push({ kind: 'literal', text, offset, value: stringOf(text, offset) });
    else tokens.push({ kind: word ? 'word' : 'symbol', text, offset });
    offset += text.length;
  }
  return [...tokens, { kind: 'end', text: '', offset }];
}

function numberOf(text: string, offset: number): Value {
  const digits = text.replaceAll('_', '');
  if (!Number.isFinite(Number(digits))) throw new ConditionError('this is not a usable number', offset);
  return /^(0[xob].+|\d+)$/i.test(digits) ? exact(BigInt(digits)) : Number(digits);
}

const ESCAPES = new Map(Object.entries({ a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' }));

function stringOf(text: string, offset: number): string {
  const body = text.slice(1, -1);
  if (text.startsWith('`')) return body;
  return body.replace(
    /\\(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8}|[0-3][0-7]{2}|.)/g,
    (_, code: string, at: number) => {
      if (`\\'"`.includes(code)) return code;
      const point = /^\d{3}/.test(code) ? Number.parseInt(code, 8) : Number.parseInt(code.slice(1), 16);
      const character = point <= 0x10ffff ? String.fromCodePoint(point) : ESCAPES.get(code);
      if (character !== undefined) return character;
      throw new ConditionError(
        `\\${code} is not an escape; double the backslash or use \`backquotes\``,
        offset + 1 + at,
      );
    },
  );
}
