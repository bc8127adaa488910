const NEEDS_ESCAPE = /[^ !#-[\]-\uffff]/;

/** A JSON string. Most text needs no escape, and looking for one is cheaper than `JSON.stringify`. */
export const quote = (text: string): string => (NEEDS_ESCAPE.test(text) ? JSON.stringify(text) : `"${text}"`);

/** A JSON string of text that is known to need no escape. */
export const quotePlain = (text: string): string => `"${text}"`;

export const unicodeEscape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** The same JSON in printable ASCII, which every sink can carry in a header. */
export const asciiJson = (json: string): string => json.replace(/[^ -~]/g, unicodeEscape);

/** Text that is JSON already, such as an integer that a JavaScript number would round. */
export class RawJson {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

/** `JSON.stringify` that also takes `RawJson`. For schemas, which are written once. */
export function stringify(value: unknown): string {
  if (value instanceof RawJson) return value.text;
  if (Array.isArray(value)) return `[${value.map(stringify).join(',')}]`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return `{${members.map(([name, member]) => `${quote(name)}:${stringify(member)}`).join(',')}}`;
}

/** The index after the JSON string that opens at `start`. */
export function endOfString(json: string, start: number): number {
  for (let end = json.indexOf('"', start + 1); end >= 0; end = json.indexOf('"', end + 1)) {
    let slashes = 0;
    while (json[end - slashes - 1] === '\\') slashes++;
    if (slashes % 2 === 0) return end + 1;
  }
  throw new SyntaxError('a JSON string is not closed');
}
