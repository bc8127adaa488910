import { randomBytes } from 'node:crypto';
import { rejected } from '../shared/failures.ts';
import { type Outgoing, SinkError } from '../sink.ts';
import { type Ack, Acks } from './acks.ts';
import { Frames } from './frames.ts';
import type { Link } from './link.ts';
import type { PositionStore } from './position-store.ts';
import { type Pace, type Part, planRound } from './round.ts';
import { API_ERROR, type Route, type Stream, type Streams } from './streams.ts';

/** Keeps a round well within the server's queue for a stream. */
const MAX_ROUND = 4096;
const MIN_ROUND = 16;
/** The server's default limit. */
const MAX_ATOMIC_BATCH = 1000;

const CONFLICTS = new Set<unknown>([
  API_ERROR.wrongLastId,
  API_ERROR.wrongLastSequence,
  API_ERROR.wrongLastSequenceInProcess,
  API_ERROR.duplicateInProcess,
]);
const OVERSIZED = new Set<unknown>([API_ERROR.messageTooLarge, API_ERROR.headersTooLarge]);

/** What this connection has learned from a stream's answers. */
interface StreamState extends Pace {
  /** The first sequence that this connection stored. */
  firstStored?: number;
  /** Makes message ids new to the stream for the rest of a write, while the plain ones would be dropped wrongly. */
  salt: string;
}

/**
 * Publishes in rounds of many messages without waiting between them. A stream stores nothing that follows a message
 * that it did not store (see ordering.ts), so the next round can always go on from the first one that is missing.
 */
export class JetStreamPublisher {
  readonly #streams: Streams;
  readonly #positions: PositionStore | undefined;
  readonly #acks: Acks;
  readonly #frames: Frames;
  readonly #states = new Map<Stream, StreamState>();
  #roundSize = MAX_ROUND;

  constructor(link: Link, streams: Streams, positions: PositionStore | undefined) {
    this.#streams = streams;
    this.#positions = positions;
    this.#acks = new Acks(link);
    this.#frames = new Frames(link.maxPayloadBytes);
  }

  async publish(batch: readonly Outgoing[], progress: { delivered: number }): Promise<void> {
    const streams = new Set<Stream>();
    for (const { topic } of batch)
      streams.add((this.#streams.known(topic) ?? (await this.#streams.learn(topic))).stream);
    // A stream can gain replicas, or allow atomic batches, at any time. A lone message is safe whatever it has become.
    for (const stream of streams)
      if (batch.length > 1 && stream.ordering !== 'atomic') await this.#streams.refresh(stream);
    for (const state of this.#states.values()) state.salt = '';
    while (progress.delivered < batch.length) await this.#round(batch, progress);
    await this.#positions?.commit();
  }

  async #round(batch: readonly Outgoing[], progress: { delivered: number }): Promise<void> {
    const start = progress.delivered;
    const { stream, subject } = this.#route(batch[start]);
    const base = await this.#positions?.base(stream.name);
    const { plan, answerCount } = this.#frame(batch, start, this.#roundSize, base);
    await this.#positions?.announce(stream.name, subject, batch.slice(start, start + plan.length));
    const acks = acksByMessage(plan, await this.#acks.exchange(this.#frames.take(), answerCount));

    const failed = acks.findIndex((ack, offset) => !this.#holds(this.#route(batch[start + offset]).stream, ack));
    const done = failed < 0 ? plan.length : failed;
    const stored = acks.filter((ack, offset) => offset < done && !ack.duplicate).length;
    progress.delivered += done;
    this.#positions?.settle(done > 0 ? batch[start + done - 1] : undefined, stored);
    this.#roundSize = Math.min(MAX_ROUND, failed < 0 ? this.#roundSize * 2 : Math.max(MIN_ROUND, done * 2));
    if (failed >= 0) await this.#recover(acks[failed] as Ack, plan[failed] as Part, batch, progress.delivered);
  }

  /** Builds the frames of a round of at most `most` messages. Throws if the first is over a limit of the server. */
  #frame(
    batch: readonly Outgoing[],
    start: number,
    most: number,
    base?: number,
  ): { plan: Part[]; answerCount: number } {
    const candidates = batch.slice(start, start + (this.#isSerial(batch[start]) ? Math.min(most, MIN_ROUND) : most));
    const routes = candidates.slice(0, this.#positions?.capacity(candidates)).map((message) => this.#route(message));
    const streams = routes.map(({ stream }) => stream);
    const plan = planRound(streams, (stream) => this.#stateOf(stream), base);
    let answerCount = 0;
    for (let offset = 0; offset < plan.length; offset++) {
      const message = candidates[offset] as Outgoing;
      const part = plan[offset] as Part;
      const { subject, stream, scope } = routes[offset] as Route;
      const id = `${message.id}${scope}${this.#stateOf(stream).salt}`;
      const control = part.nextHeaders(id) + (this.#positions?.header(message) ?? '');
      const route = part.isAnswered ? `${subject} ${this.#acks.replySubject(answerCount++)}` : subject;
      const refusal = this.#frames.add(message, start + offset, route, control);
      if (!refusal) continue;
      if (plan.length === 1) throw refusal;
      // A batch needs a new last message, and a message that goes alone has fewer headers and may fit after all.
      this.#frames.take();
      return this.#frame(batch, start, Math.max(1, offset), base);
    }
    return { plan, answerCount };
  }

  /** Spares looking thousands of messages ahead for a round that takes one. */
  #isSerial(message: Outgoing | undefined): boolean {
    const { stream } = this.#route(message);
    return stream.ordering === 'serial' && !this.#stateOf(stream).isReplaying;
  }

  /**
   * Whether the stream has the message, in order. When a replay straddles the end of the duplicate window, its start
   * is stored again; the rest must then follow it, or a key would end on an old value.
   */
  #holds(stream: Stream, { error, seq = 0, count = 1, duplicate = false }: Ack): boolean {
    const state = this.#stateOf(stream);
    state.isReplaying = !error && duplicate && seq >= (state.firstStored ?? 1);
    if (error || duplicate) return state.isReplaying;
    state.firstStored ??= seq - count + 1;
    return true;
  }

  /** Returns if another round can get past this answer. */
  async #recover({ error }: Ack, part: Part, batch: readonly Outgoing[], index: number): Promise<void> {
    const { subject, stream } = this.#route(batch[index]);
    if (!error || CONFLICTS.has(error.err_code)) {
      // Conflicts can draw a write out for long, and they are what makes a chain dangerous.
      if (stream.ordering === 'chain') await this.#streams.refresh(stream);
      await this.#positions?.examineConflict();
      // A replicated stream can remember the id of a message that it refused, and then calls its retry a duplicate.
      const isIdTaken = !error || error.err_code === API_ERROR.duplicateInProcess;
      if (isIdTaken) this.#stateOf(stream).salt = `~${randomBytes(6).toString('base64url')}`;
    } else if (!part.isBatch) {
      const message = `JetStream did not store a message on ${subject}: ${error.description}`;
      if (OVERSIZED.has(error.err_code)) throw rejected(message, 'Raise the stream’s max_msg_size.', index);
      throw new SinkError(message, { kind: 'retry', remedy: 'Check that its stream exists and has room.' });
    } else if (error.err_code === API_ERROR.batchTooLarge) {
      this.#stateOf(stream).maxBatchSize = Math.ceil(part.size / 2);
    } else {
      // The refusal of a batch names no message. Rounds that grow from one message come to the one that caused it.
      this.#roundSize = 1;
      if (error.err_code === API_ERROR.atomicDisabled) await this.#streams.refresh(stream);
    }
  }

  #stateOf(stream: Stream): StreamState {
    let state = this.#states.get(stream);
    if (!state) {
      state = { isReplaying: false, maxBatchSize: MAX_ATOMIC_BATCH, salt: '' };
      this.#states.set(stream, state);
    }
    return state;
  }

  #route(message: Outgoing | undefined): Route {
    return this.#streams.known((message as Outgoing).topic) as Route;
  }
}

/** Gives each message of a round its answer. The answer to the last message of a batch holds for all of the batch. */
function acksByMessage(plan: readonly Part[], answers: readonly Ack[]): readonly Ack[] {
  if (answers.length === plan.length) return answers;
  const batchAnswers = new Map<Part, Ack>();
  const acks = new Array<Ack>(plan.length);
  for (let offset = plan.length - 1, unused = answers.length; offset >= 0; offset--) {
    const part = plan[offset] as Part;
    const ack = batchAnswers.get(part) ?? (answers[--unused] as Ack);
    if (part.isBatch) batchAnswers.set(part, ack);
    acks[offset] = ack;
  }
  return acks;
}
