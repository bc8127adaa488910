import type { Message, MessageRules, Outgoing } from '../change/message.ts';
import { HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';

export type { Message, Outgoing };

export interface Sink<Taken = Message> {
  /** Connects, and proves as far as it can that writes would be accepted. Called again after `close`. */
  open(signal: AbortSignal): Promise<void>;
  /**
   * Resolves when every message is durable, in order. Only one call is pending at a time. The sink does not retry:
   * it rejects with a `SinkError`, and after a retryable one Hypertail closes it, opens it and writes again.
   * Rejects promptly when the signal aborts, and in bounded time when the server has gone silent.
   */
  write(batch: readonly Taken[], signal: AbortSignal): Promise<void>;
  /**
   * Only in a sink that can deliver exactly once, where `write` stores each message's `position` atomically with it.
   * Called after `open`: fences older instances, then gives the position of the last durable message, if any.
   */
  resume?(signal: AbortSignal): Promise<string | null>;
  /** Never rejects, and may be called in any state. */
  close(): Promise<void>;
}

/** A sink's limits and abilities. It declares exactly-once delivery by having `resume`. */
export interface SinkTraits extends MessageRules {
  /** Small batches cost the garbage collector least, but a write that takes long needs a large one. */
  batchBytes?: number;
  exactlyOnceBatchBytes?: number;
  /** A write has no time limit, so a long one is back-pressure and no fault. */
  mayBlockForever?: boolean;
}

export interface SinkContext {
  log: Logger;
  /** Names this stream among others that share the broker: the same across restarts, standbys and failovers. */
  streamId: string;
  /** `topic.prefix`. */
  topicPrefix: string;
  /** Set by `check`, which must create nothing on the server. */
  readOnly: boolean;
}

export interface SinkErrorOptions {
  /** `retry`: an outage. `fatal`: a setting or a right is wrong. `rejected`: one message will never be taken. */
  kind: 'retry' | 'fatal' | 'rejected';
  remedy: string;
  /** How many messages at the start of the batch are known to be durable. */
  delivered?: number;
  /** With `rejected`: the index in the batch of the message that was refused. */
  index?: number;
  /** The least time to wait before the retry, when the server named one. */
  retryAfterMs?: number;
  cause?: unknown;
}

export class SinkError extends HypertailError {
  readonly kind: SinkErrorOptions['kind'];
  readonly delivered: number;
  readonly index: number;
  readonly retryAfterMs: number;

  constructor(message: string, options: SinkErrorOptions) {
    super(message, { remedy: options.remedy, retryable: options.kind === 'retry', cause: options.cause });
    this.kind = options.kind;
    this.delivered = options.delivered ?? 0;
    this.index = options.index ?? this.delivered;
    this.retryAfterMs = options.retryAfterMs ?? 0;
  }
}
