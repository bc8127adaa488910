import type { Utf8 } from '../bytes/page.ts';

/** The name of the header, attribute or member that carries the event id. */
export const ID_NAME = 'hypertail-id';

export interface Message<Body = string | Uint8Array> {
  /** Unique, and the same when the stream is replayed: what a receiver drops repeats by. */
  id: string;
  topic: string;
  /** A string is JSON. */
  key: Body | null;
  /** A string is JSON; null is a tombstone. */
  value: Body | null;
  /** Often one object shared by many messages: do not change it. */
  headers: Readonly<Record<string, string>> | null;
  /** `schema.table`, for errors and metrics; empty when the message has no table. */
  table: string;
  /** Overrides the partitioner, where the sink has partitions. */
  partition?: number;
  /** Set under exactly-once delivery: opaque ASCII that the sink stores with the message. */
  position?: string;
}

/** A message as a format makes it. Its JSON may still be in its batch's memory, which is valid until it is durable. */
export type Outgoing = Message<string | Uint8Array | Utf8>;

/** What a sink requires of the messages that a format makes. */
export interface MessageRules {
  /** Changes a topic name into one that the sink accepts. */
  sanitizeTopic?: (topic: string) => string;
  /** Gives equal results for topic names that the sink cannot tell apart. */
  normalizeTopic?: (topic: string) => string;
  /** In the classic format, the sink takes payloads without their schemas. */
  classicPayloadOnly?: boolean;
}

/** Keeps to 249 letters, digits and `._-`, as Debezium's names do. */
export function portableName(name: string): string {
  const safe = name.replace(/[^A-Za-z0-9._-]/g, '_').slice(0, 249);
  return safe === '.' || safe === '..' ? '_'.repeat(safe.length) : safe;
}
