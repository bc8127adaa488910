import { StringDecoder } from 'node:string_decoder';
import type pg from 'pg';
import { to as copyTo } from 'pg-copy-streams';
import type { Tuple, Value } from './tuple.ts';

const ESCAPED: Record<string, string> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

const unescapeValue = (text: string): Value =>
  text === '\\N' ? null : text.replace(/\\(.)/gs, (_, letter: string) => ESCAPED[letter] ?? letter);

/** Reads one line of COPY's text format. */
export function parseCopyLine(line: string): Tuple {
  const values: Value[] = line.split('\t');
  if (!line.includes('\\')) return values;
  for (let column = 0; column < values.length; column++) {
    const text = values[column] as string;
    if (text.includes('\\')) values[column] = unescapeValue(text);
  }
  return values;
}

/** The rows of a SELECT as PostgreSQL's text, as many at a time as have arrived. */
export async function* copyRows(client: pg.Client, select: string): AsyncGenerator<Tuple[]> {
  const decoder = new StringDecoder('utf8');
  let rest = '';
  for await (const bytes of client.query(copyTo(`COPY (${select}) TO STDOUT`))) {
    const lines = decoder.write(bytes).split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    if (lines.length > 0) yield lines.map(parseCopyLine);
  }
}
