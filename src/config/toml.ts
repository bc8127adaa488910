import { parse, TomlError } from 'smol-toml';
import { type Document, syntaxError } from './document.ts';
import { isTable } from './keys.ts';

const read = (text: string) => parse(text, { integersAsBigInt: true, maxDepth: 32 });

export function parseToml(text: string, path: string): Document {
  let lines: Map<string, number> | undefined;
  const lineOf = (keyPath: readonly string[]) => {
    lines ??= keyLines(text);
    return keyPath.map((_, i) => lines?.get(keyPath.slice(0, i + 1).join('\0'))).findLast(Boolean);
  };
  try {
    return { data: read(text), lineOf };
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const problem = error.message.replace(/^Invalid TOML document: /, '').replace(/\n.*/s, '');
    const remedy = "Correct the line. Text goes in quotes, and in 'single quotes' if it has backslashes.";
    throw syntaxError(path, text, error, `not valid TOML (${problem})`, remedy);
  }
}

/** One statement of a valid document is itself a valid document, and ends at the first line end outside these. */
const ENCLOSING = /"""(?:\\.|[^\\])*?"{3,5}|'''.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|#[^\n]*|[[\]{}\n]/gs;

function* statements(text: string): Generator<string> {
  let start = 0;
  let depth = 0;
  for (const { 0: token, index } of text.matchAll(ENCLOSING)) {
    if (token === '[' || token === '{') depth++;
    else if (token === ']' || token === '}') depth--;
    else if (token === '\n' && depth === 0) {
      yield text.slice(start, index);
      start = index + 1;
    }
  }
  yield text.slice(start);
}

/** The parser keeps no positions, so each statement is parsed again by itself to see which keys it sets. */
function keyLines(text: string): Map<string, number> {
  const lines = new Map<string, number>();
  let table: string[] = [];
  let line = 1;
  for (const statement of statements(text)) {
    const header = statement.trimStart().startsWith('[');
    for (const path of pathsIn(read(statement), header ? [] : table)) {
      if (header) table = path;
      if (!lines.has(path.join('\0'))) lines.set(path.join('\0'), line);
    }
    line += statement.split('\n').length;
  }
  return lines;
}

/** No key of the schema is nested this deeply. */
const MAX_PATH_LENGTH = 12;

function* pathsIn(value: unknown, parent: string[]): Generator<string[]> {
  if (!isTable(value) || parent.length > MAX_PATH_LENGTH) return;
  for (const [key, child] of Object.entries(value)) {
    yield [...parent, key];
    yield* pathsIn(child, [...parent, key]);
  }
}
