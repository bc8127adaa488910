import { createInbox, type Msg } from 'nats';
import type { Link } from './link.ts';

/** JetStream's answer to one publication. */
export interface Ack {
  seq?: number;
  duplicate?: boolean;
  /** The size of an atomic batch, whose last message has the sequence `seq`. */
  count?: number;
  error?: { code: number; err_code?: number; description: string };
}

const NO_RESPONDERS: Ack = { error: { code: 503, description: 'no stream answered' } };

/** Collects the answers to a round of publications under one promise, where the client has one and a timer for each. */
export class Acks {
  readonly #link: Link;
  readonly #inbox = `${createInbox()}.`;
  /** Numbers publications across rounds, so that a late answer is never taken for another's. */
  #first = 0;
  #round: { acks: Ack[]; missing: number; resolve(acks: Ack[]): void } | undefined;

  constructor(link: Link) {
    this.#link = link;
    link.connection.subscribe(`${this.#inbox}*`, { callback: (error, reply) => error || this.#receive(reply) });
  }

  /** The reply subject for the next round's answer at `offset`. */
  replySubject(offset: number): string {
    return `${this.#inbox}${this.#first + offset}`;
  }

  async exchange(frames: Uint8Array, count: number): Promise<Ack[]> {
    const answered = new Promise<Ack[]>((resolve) => {
      this.#round = { acks: new Array(count), missing: count, resolve };
    });
    this.#link.send(frames);
    try {
      return await this.#whileAnswersCome(answered);
    } finally {
      this.#first += count;
      this.#round = undefined;
    }
  }

  /** The time limit is for silence: a server that syncs each message may take much longer over a whole round. */
  async #whileAnswersCome(answered: Promise<Ack[]>): Promise<Ack[]> {
    for (;;) {
      const missing = this.#round?.missing;
      try {
        return await this.#link.answer(answered);
      } catch (error) {
        if (this.#round?.missing === missing) throw error;
      }
    }
  }

  #receive(reply: Msg): void {
    const round = this.#round;
    const offset = Number(reply.subject.slice(this.#inbox.length)) - this.#first;
    if (!round || !(offset >= 0 && offset < round.acks.length) || round.acks[offset]) return;
    const ack = parseAck(reply);
    if (!ack) return;
    round.acks[offset] = ack;
    if (--round.missing === 0) round.resolve(round.acks);
  }
}

/** Undefined for a reply from something else than a stream, such as a plain subscriber that answers requests. */
function parseAck(reply: Msg): Ack | undefined {
  if (reply.data.length === 0) return reply.headers?.code === 503 ? NO_RESPONDERS : undefined;
  try {
    const ack = reply.json<Ack & { stream?: string }>();
    return ack.error || (ack.stream && typeof ack.seq === 'number') ? ack : undefined;
  } catch {
    return undefined;
  }
}
