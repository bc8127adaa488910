import { ConditionError, type Token, tokenize } from './tokens.ts';
import type { Value } from './values.ts';

export type Expression = { offset: number } & (
  | { kind: 'literal'; value: Value }
  | { kind: 'variable'; name: string }
  /** `#`: the element that a predicate is looking at. */
  | { kind: 'element' }
  | { kind: 'member'; target: Expression; name: Expression }
  | { kind: 'list'; items: Expression[] }
  | { kind: 'map'; entries: [string, Expression][] }
  | { kind: 'unary'; operator: string; operand: Expression }
  | { kind: 'binary'; operator: string; left: Expression; right: Expression }
  | { kind: 'conditional'; test: Expression; yes: Expression; no: Expression }
  | { kind: 'slice'; target: Expression; from: Expression; to: Expression }
  | { kind: 'call'; name: string; args: Expression[] }
);

export const MAX_LENGTH = 65_536;
export const MAX_NESTING = 64;
/** A chain such as `a || b || …` nests the tree without nesting the text. */
export const MAX_OPERATORS = 1000;

const ORDERINGS = ['<', '>', '<=', '>='];
const NEGATABLE = ['in', 'matches', 'contains', 'startsWith', 'endsWith'];

/** From the loosest to the tightest, as in https://expr-lang.org/docs/language-definition */
const LEVELS = [
  ['||'],
  ['&&'],
  ['==', '!=', ...ORDERINGS, ...NEGATABLE],
  ['..'],
  ['+', '-'],
  ['prefix !'],
  ['*', '/', '%'],
  ['prefix +', 'prefix -'],
  ['**'],
  ['??'],
];
const LEVEL = new Map(LEVELS.flatMap((operators, level) => operators.map((operator) => [operator, level] as const)));
const SYNONYMS = new Map(Object.entries({ or: '||', and: '&&', not: '!', '^': '**' }));
const CONSTANTS = new Map<string, Value>(Object.entries({ true: true, false: false, nil: null }));

const operatorOf = ({ text }: Token) => SYNONYMS.get(text) ?? text;

export function parse(source: string): Expression {
  if (source.length > MAX_LENGTH) throw new ConditionError(`it is longer than ${MAX_LENGTH} characters`, MAX_LENGTH);
  return new Parser(tokenize(source)).whole();
}

class Parser {
  readonly #tokens: readonly Token[];
  #position = 0;
  #nesting = 0;
  #operators = 0;

  constructor(tokens: readonly Token[]) {
    this.#tokens = tokens;
  }

  whole(): Expression {
    const expression = this.#expression();
    if (this.#peek().kind !== 'end') throw this.#unexpected('an operator');
    return expression;
  }

  #expression(): Expression {
    return this.#nested(() => {
      if (this.#peek().text === 'if') return this.#ifElse();
      let test = this.#binary(0);
      while (this.#accept('|')) test = this.#call(this.#word('a function'), [test]);
      const { offset } = this.#peek();
      if (!this.#accept('?')) return test;
      const yes = this.#peek().text === ':' ? undefined : this.#expression();
      this.#expect(':');
      const no = this.#expression();
      return yes
        ? { kind: 'conditional', test, yes, no, offset }
        : { kind: 'binary', operator: '?:', left: test, right: no, offset };
    });
  }

  #ifElse(): Expression {
    const { offset } = this.#word('if');
    const block = () => {
      this.#expect('{');
      return this.#closedBy('}');
    };
    const [test, yes] = [this.#expression(), block()];
    this.#expect('else');
    return { kind: 'conditional', test, yes, no: this.#peek().text === 'if' ? this.#expression() : block(), offset };
  }

  #binary(loosest: number): Expression {
    let left = this.#unary();
    let compared: Expression | undefined;
    for (;;) {
      const negated = this.#peek().text === 'not' && NEGATABLE.includes(this.#peek(1).text);
      const token = this.#peek(negated ? 1 : 0);
      const [operator, offset] = [operatorOf(token), token.offset];
      const level = LEVEL.get(operator) ?? -1;
      if (level < loosest) return left;
      this.#position += negated ? 2 : 1;
      this.#count();
      const right = operator === '**' ? this.#nested(() => this.#binary(level)) : this.#binary(level + 1);
      const ordering = ORDERINGS.includes(operator);
      // `a < b < c` is `a < b && b < c`.
      if (ordering && compared) {
        const next: Expression = { kind: 'binary', operator, left: compared, right, offset };
        left = { kind: 'binary', operator: '&&', left, right: next, offset };
      } else left = { kind: 'binary', operator, left, right, offset };
      if (negated) left = { kind: 'unary', operator: '!', operand: left, offset };
      compared = ordering ? right : undefined;
    }
  }

  #unary(): Expression {
    const token = this.#peek();
    const operator = operatorOf(token);
    const level = LEVEL.get(`prefix ${operator}`);
    if (level === undefined) return this.#postfix(this.#primary());
    this.#position++;
    return { kind: 'unary', operator, operand: this.#nested(() => this.#binary(level)), offset: token.offset };
  }

  #primary(): Expression {
    const token = this.#peek();
    const { kind, text, offset } = token;
    // In a predicate, `.name` is short for `#.name`.
    if (text === '.' || this.#accept('#')) return { kind: 'element', offset };
    if (this.#accept('(')) return this.#closedBy(')');
    if (this.#accept('[')) return { kind: 'list', items: this.#sequence(']', () => this.#expression()), offset };
    if (this.#accept('{')) return { kind: 'map', entries: this.#sequence('}', () => this.#entry()), offset };
    if (kind !== 'literal' && (kind !== 'word' || LEVEL.has(operatorOf(token)))) throw this.#unexpected('a value');
    if (text === 'if') throw new ConditionError('here "if" needs parentheses around it', offset);
    this.#position++;
    const value = kind === 'literal' ? token.value : CONSTANTS.get(text);
    if (value !== undefined) return { kind: 'literal', value, offset };
    return this.#peek().text === '(' ? this.#call(token, []) : { kind: 'variable', name: text, offset };
  }

  #postfix(start: Expression): Expression {
    for (let target = start; ; this.#count()) {
      const { offset } = this.#peek();
      // A member of nil is nil in any case, so `?.` is the same as `.`.
      const optional = this.#accept('?.');
      if (this.#accept('[')) target = this.#index(target, offset);
      else if (optional || this.#accept('.')) {
        const word = this.#word('a name');
        if (this.#peek().text === '(') throw new ConditionError('methods are not supported', word.offset);
        target = { kind: 'member', target, name: { kind: 'literal', value: word.text, offset }, offset };
      } else return target;
    }
  }

  #index(target: Expression, offset: number): Expression {
    const open: Expression = { kind: 'literal', value: null, offset };
    const from = this.#peek().text === ':' ? open : this.#expression();
    if (this.#accept(':'))
      return { kind: 'slice', target, from, to: this.#accept(']') ? open : this.#closedBy(']'), offset };
    this.#expect(']');
    return { kind: 'member', target, name: from, offset };
  }

  #call({ text: name, offset }: Token, piped: Expression[]): Expression {
    this.#count();
    this.#expect('(');
    const args = this.#sequence(')', () => {
      const braced = this.#peek().text === '{' && this.#peek(1).text !== '}' && this.#peek(2).text !== ':';
      return braced && this.#accept('{') ? this.#closedBy('}') : this.#expression();
    });
    return { kind: 'call', name, args: [...piped, ...args], offset };
  }

  #entry(): [string, Expression] {
    const { kind, text, value } = this.#peek();
    if (kind !== 'word' && kind !== 'literal') throw this.#unexpected('a name');
    this.#position++;
    this.#expect(':');
    return [String(value ?? text), this.#expression()];
  }

  #sequence<T>(closer: string, item: () => T): T[] {
    const items: T[] = [];
    while (!this.#accept(closer)) {
      items.push(item());
      if (!this.#accept(',') && this.#peek().text !== closer) throw this.#unexpected(`"," or "${closer}"`);
    }
    return items;
  }

  #closedBy(closer: string): Expression {
    const expression = this.#expression();
    this.#expect(closer);
    return expression;
  }

  #nested(read: () => Expression): Expression {
    if (++this.#nesting > MAX_NESTING) {
      throw new ConditionError(`it is nested more than ${MAX_NESTING} deep`, this.#peek().offset);
    }
    const expression = read();
    this.#nesting--;
    return expression;
  }

  #count(): void {
    if (++this.#operators <= MAX_OPERATORS) return;
    throw new ConditionError(
      `it has more than ${MAX_OPERATORS} operators; "in" takes a long list`,
      this.#peek().offset,
    );
  }

  #peek(ahead = 0): Token {
    return this.#tokens[Math.min(this.#position + ahead, this.#tokens.length - 1)] as Token;
  }

  #accept(symbol: string): boolean {
    const found = this.#peek().text === symbol;
    if (found) this.#position++;
    return found;
  }

  #expect(symbol: string): void {
    if (!this.#accept(symbol)) throw this.#unexpected(`"${symbol}"`);
  }

  #word(what: string): Token {
    const token = this.#peek();
    if (token.kind !== 'word') throw this.#unexpected(what);
    this.#position++;
    return token;
  }

  #unexpected(wanted: string): ConditionError {
    const { kind, text, offset } = this.#peek();
    const found = kind === 'end' ? 'the end' : kind === 'literal' ? 'a value' : `"${text}"`;
    return new ConditionError(`expected ${wanted}, found ${found}`, offset);
  }
}
