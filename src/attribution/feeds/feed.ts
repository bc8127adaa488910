import type { Logger } from '../../logger.ts';

export interface Received {
  /** The event id from the header. */
  id: string | undefined;
  /** The message's number in its lane, counted from 1. */
  sequence: number;
  /** Null or empty for a tombstone. */
  value: string | null;
}

export interface Batch {
  /** What the broker keeps in order: a partition, or a subject of a stream. */
  lane: string;
  /** In order, and at least one. */
  messages: readonly Received[];
}

export type StoreBatch = (batch: Batch) => Promise<void>;

/** The most messages that go into one transaction. */
export const BATCH_MESSAGES = 1000;

/** One connection to a broker, reading one topic. After a failure it is closed and a new one is made. */
export interface Feed {
  /** Whether the broker has the topic, which the streamer may create only with its first event. */
  exists(): Promise<boolean>;
  /**
   * Hands over batches one at a time, from where the store has got to or earlier, and calls `onReady` once it
   * consumes. Rejects when the broker or `store` fails, and otherwise runs until it is closed.
   */
  consume(store: StoreBatch, onReady: () => void): Promise<void>;
  /** The lanes, of this instance or another, that hold messages which are not stored yet. */
  lanesBehind(): Promise<string[]>;
  /** Never rejects, and may be called again. */
  close(): Promise<void>;
}

export interface FeedContext {
  topic: string;
  storeId: string;
  /** The sequence of the last message of a lane that is stored; 0 when there is none. */
  storedSequence(lane: string): Promise<number>;
  log: Logger;
}

export type OpenFeed = (context: FeedContext) => Promise<Feed>;

/** `first` is the sequence of the oldest message that the broker still has. */
export function warnOfGap(log: Logger, lane: string, stored: number, first: number): void {
  if (stored === 0 || first <= stored + 1) return;
  log.warn(
    `The broker has discarded messages ${stored + 1} to ${first - 1}, which follow the last one read from ${lane}. ` +
      'If rows are missing, send them again with `hypertail repair TABLE`.',
  );
}
