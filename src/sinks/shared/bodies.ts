import { Utf8 } from '../../bytes/page.ts';
import { ID_NAME } from '../../change/message.ts';
import type { Message, Outgoing } from '../sink.ts';

export { ID_NAME };

type Part = Message['value'];

export const asBuffer = (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

export function byteLength(part: Outgoing['value']): number {
  if (part === null) return 0;
  return typeof part === 'string' ? Buffer.byteLength(part) : part.byteLength;
}

export const withoutUtf8 = (part: Outgoing['value']): Part => (part instanceof Utf8 ? part.toString() : part);

/** Turns the message's JSON into strings, which outlast its batch. It stays one object, by which a retry is known. */
export const withStrings = (message: Outgoing): Message =>
  Object.assign(message, { key: withoutUtf8(message.key), value: withoutUtf8(message.value) });

/** A key or value as JSON: itself, `null`, or its bytes as a base64 string. */
export function asJson(part: Part): string {
  if (part === null) return 'null';
  return typeof part === 'string' ? part : `"${asBuffer(part).toString('base64')}"`;
}

/** Writes each match of the global pattern as a JSON escape. It must match only inside strings. */
export const escapeInJson = (json: string, pattern: RegExp) =>
  json.replace(pattern, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** JSON has raw line breaks only between tokens, where a space does as well. */
export const oneLine = (json: string) => json.replace(/[\r\n]/g, ' ');

/** Remembers the last result. Neighbouring messages nearly always share their topic and headers. */
export function lastOf<K, V>(compute: (key: K) => V): (key: K) => V {
  let last: { key: K; value: V } | undefined;
  return (key) => {
    if (last === undefined || last.key !== key) last = { key, value: compute(key) };
    return last.value;
  };
}

/** Web servers commonly refuse a request whose headers pass 8 KiB. */
const MAX_ATTRIBUTE_LENGTH = 3000;

/** What goes beside a text body, as HTTP headers or SQS attributes, in printable ASCII. */
export function attributesOf({ id, topic, key, headers }: Message): Record<string, string> {
  const attributes: Record<string, string> = { [ID_NAME]: id, 'hypertail-topic': encodeURIComponent(topic) };
  const parts = { 'hypertail-key': key && asJson(key), 'hypertail-headers': headers && JSON.stringify(headers) };
  for (const [name, json] of Object.entries(parts)) {
    const ascii = json && escapeInJson(oneLine(json), /[\x7f-\uffff]/g);
    if (ascii && ascii.length <= MAX_ATTRIBUTE_LENGTH) attributes[name] = ascii;
  }
  return attributes;
}
