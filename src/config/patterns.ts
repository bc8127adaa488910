import type { QualifiedName } from '../change/table.ts';
import { HypertailError } from '../errors.ts';

const ANY_ONE = Symbol('?');
const ANY_RUN = Symbol('*');

/** One character, or a wildcard. `+` is one followed by a run. */
type Token = string | typeof ANY_ONE | typeof ANY_RUN;
type Pattern = readonly [schema: readonly Token[], name: readonly Token[]];
export type RegexPair = [schema: string, name: string];

const WILDCARDS = new Map<string, Token[]>([
  ['*', [ANY_RUN]],
  ['?', [ANY_ONE]],
  ['+', [ANY_ONE, ANY_RUN]],
]);

const MAX_NAME_BYTES = 63;

/** The tables that a pair of `includes` and `excludes` selects. With no includes that is none. */
export class TableSelector {
  readonly isEmpty: boolean;
  /** Whether an include has a wildcard, so that tables beyond `exactNames` can match. */
  readonly hasWildcards: boolean;
  /** What the includes spell out in full, less what is excluded. */
  readonly exactNames: QualifiedName[];
  readonly #includes: readonly Pattern[];
  readonly #excludes: readonly Pattern[];

  /** `key` is the section that holds the lists, such as `postgresql.tables`. */
  constructor(lists: { includes: readonly string[]; excludes: readonly string[] }, key: string) {
    this.#includes = lists.includes.map((text) => parsePattern(text, `${key}.includes`));
    this.#excludes = lists.excludes.map((text) => parsePattern(text, `${key}.excludes`));
    const exact = this.#includes.filter((pattern) => pattern.flat().every((token) => typeof token === 'string'));
    const names = exact.map(([schema, name]) => ({ schema: schema.join(''), name: name.join('') }));
    this.isEmpty = this.#includes.length === 0;
    this.hasWildcards = exact.length < this.#includes.length;
    this.exactNames = [...new Map(names.map((table) => [JSON.stringify(table), table])).values()].filter(
      (table) => !anyMatches(this.#excludes, table),
    );
  }

  matches(table: QualifiedName): boolean {
    return anyMatches(this.#includes, table) && !anyMatches(this.#excludes, table);
  }

  namesExactly({ schema, name }: QualifiedName): boolean {
    return this.exactNames.some((exact) => exact.schema === schema && exact.name === name);
  }

  /** Anchored, for PostgreSQL's `~`. They are not for JavaScript, whose engine backtracks. */
  toRegexes(): { includes: RegexPair[]; excludes: RegexPair[] } {
    const pair = ([schema, name]: Pattern): RegexPair => [toRegex(schema), toRegex(name)];
    return { includes: this.#includes.map(pair), excludes: this.#excludes.map(pair) };
  }
}

/** A name as SQL reads it, with no wildcards. Without a schema it is in `public`. */
export function parseTableName(text: string): QualifiedName {
  const parts = splitParts(text)?.map((part) => (part.quoted ? part.text : foldCase(part.text)));
  const name = parts?.at(-1);
  if (!parts || !name || parts.length > 2 || /[*+?]/.test(text.replace(/"[^"]*"/g, ''))) {
    throw new HypertailError(`${JSON.stringify(text)} is not a table's name`, {
      remedy: 'Write schema.table, with double quotes around a part that has capitals or symbols.',
    });
  }
  return { schema: parts.at(-2) ?? 'public', name };
}

/** PostgreSQL folds only ASCII letters. */
const foldCase = (text: string) => text.replace(/[A-Z]/g, (letter) => letter.toLowerCase());

function splitParts(text: string): { text: string; quoted: boolean }[] | undefined {
  const source = text.trim();
  const matches = [...source.matchAll(/(?:^|(?!^)\.)(?:"((?:[^"\0]|"")+)"|((?:[\w$*+?]|[^\s\p{ASCII}‘’“”])+))/guy)];
  if (source === '' || matches.map(([whole]) => whole).join('') !== source) return undefined;
  return matches.map(([, quoted, bare = '']) => ({ text: quoted?.replaceAll('""', '"') ?? bare, quoted: !!quoted }));
}

function parsePattern(text: string, key: string): Pattern {
  const refuse = (problem: string, remedy: string) =>
    new HypertailError(`The pattern ${JSON.stringify(text.slice(0, 200))} in ${key} ${problem}`, { remedy });
  const parts = splitParts(text)?.map((part) => tokenize(part.quoted ? part.text : foldCase(part.text)));
  const [schema, name] = parts ?? [];
  if (schema && !name)
    throw refuse('has no schema', `Write public.${text.trim()}, or *.${text.trim()} for every schema.`);
  if (!schema || !name || parts?.length !== 2) {
    throw refuse(
      'is not of the form schema.table',
      'Put double quotes around a part with symbols or spaces: public."my-table".',
    );
  }
  for (const tokens of [schema, name]) {
    const shortest = tokens.map((token) => (typeof token === 'string' ? token : token === ANY_ONE ? '?' : '')).join('');
    if (Buffer.byteLength(shortest) > MAX_NAME_BYTES) {
      throw refuse(
        'can match nothing',
        `PostgreSQL cuts names to ${MAX_NAME_BYTES} bytes: write the name as it is stored.`,
      );
    }
  }
  return [schema, name];
}

/** A backslash makes the next character an ordinary one. */
function tokenize(text: string): Token[] {
  const tokens = [...text.matchAll(/\\(.)|./gsu)].flatMap(
    ([whole, escaped]) => escaped ?? WILDCARDS.get(whole) ?? whole,
  );
  return tokens.filter((token, i) => token !== ANY_RUN || tokens[i - 1] !== ANY_RUN);
}

function anyMatches(patterns: readonly Pattern[], table: QualifiedName): boolean {
  const [schema, name] = [[...table.schema], [...table.name]];
  return patterns.some((pattern) => partMatches(pattern[0], schema) && partMatches(pattern[1], name));
}

/** Only the latest run is ever widened, so the time is at most the product of the two lengths. */
function partMatches(tokens: readonly Token[], characters: readonly string[]): boolean {
  let [token, character] = [0, 0];
  let run: { token: number; character: number } | undefined;
  while (character < characters.length) {
    if (tokens[token] === ANY_RUN) run = { token: ++token, character };
    else if (tokens[token] === ANY_ONE || tokens[token] === characters[character])
      [token, character] = [token + 1, character + 1];
    else if (run) [token, character] = [run.token, ++run.character];
    else return false;
  }
  return tokens.slice(token).every((rest) => rest === ANY_RUN);
}

function toRegex(tokens: readonly Token[]): string {
  const pieces = tokens.map((token) => {
    if (typeof token === 'string') return token.replace(/[\\^$.*+?()[\]{}|]/, '\\$&');
    return token === ANY_ONE ? '.' : '.*';
  });
  return `^${pieces.join('')}$`;
}
