import { EXIT, HypertailError } from '../errors.ts';

/** A parsed file, in either syntax. */
export interface Document {
  data: unknown;
  lineOf(path: readonly string[]): number | undefined;
}

/** Damage from copying or saving a file, which the parser's message would not reveal. */
const HIDDEN_CAUSES: readonly [sign: RegExp, remedy: string][] = [
  [/[‘’“”\u00a0]/, 'The line has curly quotes or no-break spaces: type plain ones instead.'],
  [/\uFFFD/, 'The line has bytes that are not UTF-8: save the file as UTF-8.'],
  [/^```/, 'Remove the ``` lines that came with the copied text.'],
];

/** Parsers quote the source, which may hold a password, so their errors are never passed on or kept as a cause. */
export function syntaxError(
  path: string,
  text: string,
  at: { line: number; column: number },
  problem: string,
  remedy: string,
) {
  const line = text.split('\n')[at.line - 1] ?? '';
  return new HypertailError(`${path}, line ${at.line}, column ${at.column}: ${problem}`, {
    remedy: HIDDEN_CAUSES.find(([sign]) => sign.test(line))?.[1] ?? remedy,
    exitCode: EXIT.configParse,
  });
}
