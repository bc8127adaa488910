import type { Message } from '../sink.ts';

/** The name of the header, attribute or member that carries the event id. */
export const ID_NAME = 'hypertail-id';

type Part = Message['value'];

export const asBuffer = (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

export function byteLength(part: Part): number {
  if (part === null) return 0;
  return typeof part === 'string' ? Buffer.byteLength(part) : part.byteLength;
}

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

const envelopeStart = lastOf((topic: string) => `{"topic":${JSON.stringify(topic)},"key":`);

const envelopeHeaders = lastOf((headers: Message['headers']) => {
  const members = JSON.stringify(headers ?? {}).slice(1, -1);
  return `,"headers":{${members}${members && ','}"${ID_NAME}":"`;
});

/** The whole message as one JSON object, with its id among the headers. */
export function envelope(message: Message): string {
  const { topic, key, value, headers, id } = message;
  return `${envelopeStart(topic)}${asJson(key)},"value":${asJson(value)}${envelopeHeaders(headers)}${id}"}}`;
}

/** For a sink that carries only text: the value, or the envelope when it is a tombstone or binary. */
export const textBody = (message: Message) => (typeof message.value === 'string' ? message.value : envelope(message));

/** For a sink with nowhere else to put the id: the value with one more member, or else the envelope. */
export function textBodyWithId(message: Message): string {
  const { value, id } = message;
  if (typeof value !== 'string' || !value.startsWith('{"') || !value.endsWith('}')) return envelope(message);
  return `${value.slice(0, -1)},"${ID_NAME}":${JSON.stringify(id)}}`;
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
