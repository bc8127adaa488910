import { randomBytes } from 'node:crypto';
import { rejected } from '../shared/failures.ts';
import { type Outgoing, SinkError } from '../sink.ts';
import { type Ack, Acks } from './acks.ts';
import { Frames } from './frames.ts';
import type { Ledger } from './ledger.ts';
import type { Link } from './link.ts';
import { API_ERROR, type Route, type Stream, type Streams } from './streams.ts';

/** Keeps a round well within the server's queue for a stream. */
const MAX_ROUND = 4096;
const MIN_ROUND = 16;

const CONFLICTS = new Set<unknown>([API_ERROR.wrongLastId, API_ERROR.wrongLastSequence, API_ERROR.duplicateInProcess]);
const OVERSIZED = new Set<unknown>([API_ERROR.messageTooLarge, API_ERROR.headersTooLarge]);

/**
 * Publishes in rounds of many messages without waiting between them. Each names the id of the one before, so the
 * server refuses all that follow one that it did not store: there is never a gap for a retry to fill out of order.
 * When another publisher's message breaks the chain, the next round goes on from there.
 */
export class JetStreamPublisher {
  readonly #streams: Streams;
  readonly #ledger: Ledger | undefined;
  readonly #acks: Acks;
  readonly #frames: Frames;
  /** The first sequence that this connection stored in each stream. */
  readonly #firstStored = new Map<Stream, number>();
  #roundSize = MAX_ROUND;
  /** Makes message ids new to the server, while the plain ones would be dropped wrongly. */
  #salt = '';

  constructor(link: Link, streams: Streams, ledger: Ledger | undefined) {
    this.#streams = streams;
    this.#ledger = ledger;
    this.#acks = new Acks(link);
    this.#frames = new Frames(link.maxPayloadBytes);
  }

  async publish(batch: readonly Outgoing[], progress: { delivered: number }): Promise<void> {
    for (const { topic } of batch) if (!this.#streams.known(topic)) await this.#streams.learn(topic);
    this.#salt = '';
    while (progress.delivered < batch.length) await this.#round(batch, progress);
    await this.#ledger?.commit();
  }

  async #round(batch: readonly Outgoing[], progress: { delivered: number }): Promise<void> {
    const start = progress.delivered;
    const { stream, subject } = this.#route(batch[start]);
    const base = (await this.#ledger?.base(stream.name)) ?? 0;
    const { count, refusal } = this.#frame(batch, start, base);
    if (count === 0) throw refusal;
    await this.#ledger?.announce(stream.name, subject, batch.slice(start, start + count));
    const acks = await this.#acks.exchange(this.#frames.take(), count);

    const failed = acks.findIndex((ack, offset) => !this.#holds(this.#route(batch[start + offset]).stream, ack));
    const done = failed < 0 ? count : failed;
    const stored = acks.filter((ack, offset) => offset < done && !ack.duplicate).length;
    progress.delivered += done;
    this.#ledger?.settle(done > 0 ? batch[start + done - 1] : undefined, stored);
    this.#roundSize = Math.min(MAX_ROUND, failed < 0 ? this.#roundSize * 2 : Math.max(MIN_ROUND, done * 2));
    if (failed >= 0) await this.#recover(acks[failed] as Ack, batch, progress.delivered);
  }

  /** Builds the next round's frames. Under exactly-once a round stays within one stream. */
  #frame(batch: readonly Outgoing[], start: number, base: number): { count: number; refusal?: SinkError } {
    const previousIds = new Map<Stream, string>();
    const most = Math.min(batch.length - start, this.#roundSize);
    const limit = this.#ledger?.capacity(batch.slice(start, start + most)) ?? most;
    for (let count = 0; count < limit; count++) {
      const message = batch[start + count] as Outgoing;
      const { subject, stream, scope } = this.#route(message);
      const previousId = previousIds.get(stream);
      if (this.#ledger && count > 0 && previousId === undefined) return { count };
      const id = `${message.id}${scope}${this.#salt}`;
      const chain = previousId === undefined ? '' : `Nats-Expected-Last-Msg-Id: ${previousId}\r\n`;
      const control = `Nats-Msg-Id: ${id}\r\n${chain}${this.#ledger?.headers(message, base + count) ?? ''}`;
      const refusal = this.#frames.add(message, start + count, `${subject} ${this.#acks.replySubject(count)}`, control);
      if (refusal) return { count, refusal };
      previousIds.set(stream, id);
    }
    return { count: limit };
  }

  /**
   * Whether the stream has the message, in order. When a replay straddles the end of the duplicate window, its start
   * is stored again; the rest must then follow it, or a key would end on an old value.
   */
  #holds(stream: Stream, { error, seq = 0, duplicate }: Ack): boolean {
    if (error) return false;
    if (duplicate) return seq >= (this.#firstStored.get(stream) ?? 1);
    if (!this.#firstStored.has(stream)) this.#firstStored.set(stream, seq);
    return true;
  }

  /** Returns if another round can get past this answer. */
  async #recover({ error }: Ack, batch: readonly Outgoing[], index: number): Promise<void> {
    const { subject, stream } = this.#route(batch[index]);
    if (error && !CONFLICTS.has(error.err_code)) {
      const message = `JetStream did not store a message on ${subject}: ${error.description}`;
      if (OVERSIZED.has(error.err_code)) throw rejected(message, 'Raise the stream’s max_msg_size.', index);
      throw new SinkError(message, { kind: 'retry', remedy: 'Check that its stream exists and has room.' });
    }
    await this.#ledger?.examineConflict();
    if (!error || stream.replicated) this.#salt = `~${randomBytes(6).toString('base64url')}`;
  }

  #route(message: Outgoing | undefined): Route {
    return this.#streams.known((message as Outgoing).topic) as Route;
  }
}
