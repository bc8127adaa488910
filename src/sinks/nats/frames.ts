/** Messages as HPUB frames: https://docs.nats.io/reference/reference-protocols/nats-protocol#hpub */

import { ByteWriter } from '../../bytes/writer.ts';
import { asBuffer, byteLength, ID_NAME, lastOf, oneLine, withoutUtf8 } from '../shared/bodies.ts';
import { rejected, tooLarge } from '../shared/failures.ts';
import { safeName } from '../shared/names.ts';
import type { Message, Outgoing, SinkError } from '../sink.ts';

/** JetStream stores the headers' length in 16 bits. */
const MAX_HEADER_BYTES = 65_535;
const MAX_SUBJECT_LENGTH = 512;
/** White space and control characters; a token that is a wildcard; a dot that would leave a token empty. */
const ILLEGAL_IN_SUBJECT = /[\s\p{Cc}]|(?<=^|\.)[*>](?=\.|$)|(?<=^|\.)\.|\.$/gu;

export const subjectOf = (topic: string) => safeName(topic, ILLEGAL_IN_SUBJECT, MAX_SUBJECT_LENGTH);

const percentEncode = (text: string) => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');

// The server finds its own headers by searching the whole block for their names, so `Nats-` must not occur in ours.
const headerValue = (text: string) => text.replace(/\p{Cc}|N(?=ats-)/gu, percentEncode);
const headerName = (text: string) => text.replace(/[^!-9;-~]|N(?=ats-)/gu, percentEncode);

function keyHeader(key: Message['key']): string {
  if (key === null) return '';
  if (typeof key !== 'string') return `key: ${asBuffer(key).toString('base64')}\r\nkey-encoding: base64\r\n`;
  return `key: ${/[\r\n]|Nats-/.test(key) ? oneLine(key).replaceAll('Nats-', 'Nats\\u002d') : key}\r\n`;
}

const ownHeaders = lastOf((headers: Outgoing['headers']) =>
  Object.entries(headers ?? {})
    .map(([name, value]) => `${headerName(name)}: ${headerValue(value)}\r\n`)
    .join(''),
);

/** The frames of one round of publishing. */
export class Frames {
  readonly #buffer = new ByteWriter();
  readonly #maxPayloadBytes: number;

  constructor(maxPayloadBytes: number) {
    this.#maxPayloadBytes = maxPayloadBytes;
  }

  /**
   * Adds the message, or gives its refusal if it is over a limit: the server would drop the connection for it.
   * `route` is the subject, and the reply subject if any; `control` is header lines for the server.
   */
  add(message: Outgoing, index: number, route: string, control: string): SinkError | undefined {
    const { id, key, value } = message;
    const headers = `NATS/1.0\r\n${control}${ID_NAME}: ${id}\r\n${keyHeader(withoutUtf8(key))}${ownHeaders(message.headers)}\r\n`;
    const headerBytes = Buffer.byteLength(headers);
    const bytes = headerBytes + byteLength(value);
    if (headerBytes > MAX_HEADER_BYTES) {
      return rejected(
        `the event’s key and headers take ${headerBytes} bytes, and the limit is ${MAX_HEADER_BYTES}`,
        'Give the table a smaller key.',
        index,
      );
    }
    if (bytes > this.#maxPayloadBytes)
      return tooLarge(bytes, this.#maxPayloadBytes, 'max_payload on the NATS server', index);
    this.#buffer.append(`HPUB ${route} ${headerBytes} ${bytes}\r\n`);
    this.#buffer.append(headers);
    if (value !== null) this.#buffer.append(value);
    this.#buffer.byte(0x0d);
    this.#buffer.byte(0x0a);
    return undefined;
  }

  /** Valid until the next `add`, which must therefore wait for the server's answer. */
  take(): Buffer {
    return this.#buffer.drain();
  }
}
