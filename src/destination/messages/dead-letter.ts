import { HypertailError } from '../../errors.ts';
import type { Message } from '../../sinks/sink.ts';

/** As JSON a part stays under 128 KB, which every sink takes by default. */
const PART_CHARACTERS = 20_000;

export interface Undeliverable {
  id: string;
  table: string;
  cause: HypertailError;
  /** The event, as JSON. */
  text: string;
}

const asText = (body: Message['value']) =>
  body === null || typeof body === 'string' ? body : { base64: Buffer.from(body).toString('base64') };

export const describeMessage = ({ topic, key, value, headers }: Message): string =>
  JSON.stringify({ topic, key: asText(key), value: asText(value), headers });

export function stopAt({ id, table, cause }: Omit<Undeliverable, 'text'>): HypertailError {
  const offer = cause.remedy.includes('deadletter') ? '' : ' Or set sink.deadletter.topic to go on past it.';
  return new HypertailError(`The event ${id}${table && ` of ${table}`} cannot be delivered: ${cause.message}`, {
    remedy: cause.remedy + offer,
    cause,
  });
}

/** The messages that stand for an event in the dead-letter topic. Their `text` members, joined, give it back. */
export function deadLetters({ id, table, cause, text }: Undeliverable, topic: string): Message[] {
  const texts: string[] = [];
  for (let start = 0; start < text.length; ) {
    const splitsPair = (text.codePointAt(start + PART_CHARACTERS - 1) ?? 0) > 0xffff;
    const end = start + PART_CHARACTERS - (splitsPair ? 1 : 0);
    texts.push(text.slice(start, end));
    start = end;
  }
  return texts.map((part, index) => ({
    id: `${id}:dead${index + 1}`,
    topic,
    key: JSON.stringify({ id }),
    value: JSON.stringify({
      version: 1,
      id,
      table,
      reason: cause.message,
      part: index + 1,
      parts: texts.length,
      text: part,
    }),
    headers: null,
    table: '',
  }));
}
