import { setImmediate as nextTurn } from 'node:timers/promises';
import { byteLength, lastOf } from '../shared/bodies.ts';
import type { Outgoing, SinkError } from '../sink.ts';
import { Frames, subjectOf } from './frames.ts';
import type { Link } from './link.ts';

/** The time limit is for each round, so that a slow link gets through a batch of any size. */
const ROUND_BYTES = 512 * 1024;

/** Publishes without JetStream. All that is known afterwards is that the server has read the messages. */
export class CorePublisher {
  readonly #link: Link;
  readonly #frames: Frames;
  readonly #subjectOf = lastOf(subjectOf);

  constructor(link: Link) {
    this.#link = link;
    this.#frames = new Frames(link.maxPayloadBytes);
  }

  async publish(batch: readonly Outgoing[], progress: { delivered: number }): Promise<void> {
    while (progress.delivered < batch.length) await this.#round(batch, progress);
  }

  async #round(batch: readonly Outgoing[], progress: { delivered: number }): Promise<void> {
    let refusal: SinkError | undefined;
    let end = progress.delivered;
    for (let length = 0; end < batch.length && length < ROUND_BYTES; end++) {
      const message = batch[end] as Outgoing;
      refusal = this.#frames.add(message, end, this.#subjectOf(message.topic), '');
      if (refusal) break;
      length += byteLength(message.key) + byteLength(message.value);
    }
    this.#link.send(this.#frames.take());
    await this.#link.answer(this.#link.connection.flush());
    // A denial arrives before the flush's answer, but takes a few more steps through the client.
    await this.#link.answer(nextTurn());
    progress.delivered = end;
    if (refusal) throw refusal;
  }
}
