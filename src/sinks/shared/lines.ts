/** A message as one JSON text, for sinks that have no separate place for its parts. */
import { Utf8 } from '../../bytes/page.ts';
import { ByteWriter, fragment } from '../../bytes/writer.ts';
import type { Message, Outgoing } from '../sink.ts';
import { asJson, ID_NAME, lastOf } from './bodies.ts';

export type WriteLine = (out: ByteWriter, message: Outgoing) => void;

const VALUE_LABEL = fragment(',"value":');
const ENVELOPE_END = fragment('"}}');
const ID_LABEL = fragment(`,"${ID_NAME}":`);
const [OPENING_BRACE, QUOTE, CLOSING_BRACE] = Buffer.from('{"}');

const envelopeStart = lastOf((topic: string) => fragment('{"topic":', JSON.stringify(topic), ',"key":'));

const envelopeHeaders = lastOf((headers: Message['headers']) => {
  const members = JSON.stringify(headers ?? {}).slice(1, -1);
  return fragment(`,"headers":{${members}${members && ','}"${ID_NAME}":"`);
});

function writePart(out: ByteWriter, part: Outgoing['value']): void {
  if (part instanceof Utf8) out.range(part.page, part.start, part.end);
  else out.text(asJson(part));
}

/** The whole message as one JSON object, with its id among the headers. */
export const writeEnvelope: WriteLine = (out, { topic, key, value, headers, id }) => {
  out.bytes(envelopeStart(topic));
  writePart(out, key);
  out.bytes(VALUE_LABEL);
  writePart(out, value);
  out.bytes(envelopeHeaders(headers));
  out.text(id);
  out.bytes(ENVELOPE_END);
};

/** For a sink that carries only text: the value, or the envelope when it is a tombstone or binary. */
export const writeBody: WriteLine = (out, message) => {
  const { value } = message;
  if (value === null || value instanceof Uint8Array) writeEnvelope(out, message);
  else out.append(value);
};

const hasMembers = ({ page: { bytes }, start, end }: Utf8) =>
  bytes[start] === OPENING_BRACE && bytes[start + 1] === QUOTE && bytes[end - 1] === CLOSING_BRACE;

/** For a sink with nowhere else to put the id: the value with one more member, or else the envelope. */
export const writeBodyWithId: WriteLine = (out, message) => {
  const value = typeof message.value === 'string' ? Utf8.of(message.value) : message.value;
  if (!(value instanceof Utf8 && hasMembers(value))) return writeEnvelope(out, message);
  out.range(value.page, value.start, value.end - 1);
  out.bytes(ID_LABEL);
  out.text(`${JSON.stringify(message.id)}}`);
};

const scratch = new ByteWriter();

const asString = (write: WriteLine) => (message: Message) => {
  scratch.rewind();
  write(scratch, message);
  return scratch.drain().toString();
};

export const envelope = asString(writeEnvelope);
export const textBody = asString(writeBody);
export const textBodyWithId = asString(writeBodyWithId);
