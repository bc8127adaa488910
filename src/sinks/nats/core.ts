import { setImmediate as nextTurn } from 'node:timers/promises';
import { lastOf } from '../shared/bodies.ts';
import type { Message, SinkError } from '../sink.ts';
import { Frames, subjectOf } from './frames.ts';
import type { Link } from './link.ts';

/** Publishes without JetStream. All that is known afterwards is that the server has read the messages. */
export class CorePublisher {
  readonly #link: Link;
  readonly #frames: Frames;
  readonly #subjectOf = lastOf(subjectOf);

  constructor(link: Link) {
    this.#link = link;
    this.#frames = new Frames(link.maxPayloadBytes);
  }

  async publish(batch: readonly Message[], progress: { delivered: number }): Promise<void> {
    let refusal: SinkError | undefined;
    for (const [index, message] of batch.entries()) {
      refusal = this.#frames.add(message, index, this.#subjectOf(message.topic), '');
      if (refusal) break;
    }
    this.#link.send(this.#frames.take());
    await this.#link.answer(this.#link.connection.flush());
    // A denial arrives before the flush's answer, but takes a few more steps through the client.
    await this.#link.answer(nextTurn());
    progress.delivered = refusal?.index ?? batch.length;
    if (refusal) throw refusal;
  }
}
