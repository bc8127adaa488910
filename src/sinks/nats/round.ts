/** Plans a round: which messages are sent without waiting between them, and the headers that keep them in order. */
import { randomBytes } from 'node:crypto';
import type { Stream } from './streams.ts';

/** No stream gets this far, so a message that expects it is never stored. */
const UNREACHABLE_SEQUENCE = Number.MAX_SAFE_INTEGER;

const expectSequence = (sequence: number | undefined) =>
  sequence === undefined ? '' : `Nats-Expected-Last-Sequence: ${sequence}\r\n`;

/** The messages of a round that go to one stream. */
export class Part {
  /** How many messages it has. */
  size = 0;
  /**
   * In a `replay`, only the first message can be stored. The others ask whether the stream has them already: a
   * replicated stream looks for a duplicate before it compares sequences. An atomic batch cannot do that, since one
   * duplicate makes the stream refuse all of it.
   */
  readonly #kind: Stream['ordering'] | 'replay';
  readonly #maxSize: number;
  /** Under exactly-once, the sequence that the first message must follow. */
  readonly #base: number | undefined;
  readonly #batchId: string;
  #framed = 0;
  #previousId = '';

  constructor(stream: Stream, { isReplaying, maxBatchSize }: Pace, base: number | undefined) {
    this.#kind = isReplaying && stream.ordering !== 'chain' ? 'replay' : stream.ordering;
    this.#maxSize = { chain: Infinity, replay: Infinity, atomic: maxBatchSize, serial: 1 }[this.#kind];
    this.#base = base;
    this.#batchId = this.#kind === 'atomic' ? randomBytes(9).toString('base64url') : '';
  }

  get isFull(): boolean {
    return this.size >= this.#maxSize;
  }

  /** A lone message needs no batch, and without one the stream says exactly what became of it. */
  get isBatch(): boolean {
    return this.#kind === 'atomic' && this.size > 1;
  }

  /** Whether the stream answers the message that was framed last. It answers a batch once, at its end. */
  get isAnswered(): boolean {
    return !this.isBatch || this.#framed === this.size;
  }

  /** The header lines for its next message. Call this only once `size` is final. */
  nextHeaders(id: string): string {
    const offset = this.#framed++;
    const previousId = this.#previousId;
    this.#previousId = id;
    const own = `Nats-Msg-Id: ${id}\r\n${offset === 0 ? expectSequence(this.#base) : ''}`;
    if (this.isBatch) {
      // https://github.com/nats-io/nats-architecture-and-design/blob/main/adr/ADR-50.md
      const commit = this.isAnswered ? 'Nats-Batch-Commit: 1\r\n' : '';
      return `${own}Nats-Batch-Id: ${this.#batchId}\r\nNats-Batch-Sequence: ${offset + 1}\r\n${commit}`;
    }
    if (offset === 0) return own;
    if (this.#kind !== 'chain') return own + expectSequence(UNREACHABLE_SEQUENCE);
    const sequence = this.#base === undefined ? undefined : this.#base + offset;
    return `${own}Nats-Expected-Last-Msg-Id: ${previousId}\r\n${expectSequence(sequence)}`;
  }
}

/** What a stream's earlier answers say about how to send it the next round. */
export interface Pace {
  /** The stream had the last message already, so it probably has the next ones too. */
  isReplaying: boolean;
  maxBatchSize: number;
}

/**
 * Takes messages, given by their streams, for as long as they fit into one round, and gives the part of each.
 * Under exactly-once, which is when there is a `base`, a round stays within one stream.
 */
export function planRound(streams: readonly Stream[], paceOf: (stream: Stream) => Pace, base?: number): Part[] {
  const parts = new Map<Stream, Part>();
  const plan: Part[] = [];
  for (const stream of streams) {
    let part = parts.get(stream);
    if (!part) {
      if (base !== undefined && parts.size > 0) break;
      part = new Part(stream, paceOf(stream), base);
      parts.set(stream, part);
    }
    if (part.isFull) break;
    part.size++;
    plan.push(part);
  }
  return plan;
}
