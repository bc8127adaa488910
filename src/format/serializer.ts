import type { Utf8 } from '../bytes/page.ts';
import { type ByteWriter, fragment } from '../bytes/writer.ts';
import type { Outgoing } from '../change/message.ts';

/** From a payload's JSON to what is sent. */
export type Write = (payload: string | Utf8, json: ByteWriter) => NonNullable<Outgoing['value']>;

/** What a schema describes: the keys or the values of one topic. */
export interface Subject {
  topic: string;
  role: 'key' | 'value';
  sharesTopic?: boolean;
}

export interface Serializer<Schema> {
  /** Whether a topic's schema must stay the same from event to event, as it must in a registry. */
  readonly needsStableSchemas: boolean;
  /** Throws when the schema cannot be expressed. */
  check(schema: Schema): void;
  writer(schema: Schema, subject: Subject): Write;
  /** Does the I/O, if any, that the writers made so far need before they are called. */
  ready(signal: AbortSignal): Promise<void> | undefined;
}

export function jsonSerializer<Schema>(
  wrapping: 'schema' | 'payload' | 'none',
  print: (schema: Schema) => string,
): Serializer<Schema> {
  return {
    needsStableSchemas: false,
    check() {},
    ready: () => undefined,
    writer(schema) {
      if (wrapping === 'none') return (payload) => payload;
      const head =
        wrapping === 'schema' ? fragment('{"schema":', print(schema), ',"payload":') : fragment('{"payload":');
      return (payload, json) => {
        json.bytes(head);
        json.append(payload);
        json.text('}');
        return json.take();
      };
    },
  };
}

/** The id of the next message of a change, whose first went or will go to `out[first]`. */
export const nextId = (id: string, out: readonly Outgoing[], first: number): string =>
  out.length === first ? id : `${id}.${out.length - first}`;
