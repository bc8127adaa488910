import type { Message } from '../sinks/sink.ts';
import { flat } from './json.ts';

/** From a payload's JSON to what is sent. */
export type Write = (payload: string) => string | Uint8Array;

export interface Destination {
  topic: string;
  role: 'key' | 'value';
  sharesTopic?: boolean;
}

export interface Serializer<Schema> {
  /** Whether a topic's schema must stay the same from event to event, as it must in a registry. */
  readonly needsStableSchemas: boolean;
  /** Throws when the schema cannot be expressed. */
  check(schema: Schema): void;
  writer(schema: Schema, destination: Destination): Write;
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
      const head = wrapping === 'schema' ? flat('{"schema":', print(schema), ',"payload":') : '{"payload":';
      return (payload) => `${head}${payload}}`;
    },
  };
}

/** The id of the next message of a change, whose first went or will go to `out[first]`. */
export const nextId = (id: string, out: readonly Message[], first: number): string =>
  out.length === first ? id : `${id}.${out.length - first}`;
