import { randomUUID } from 'node:crypto';
import { ErrorCode, headers, type JetStreamManager, type KV, NatsError, type StreamInfo } from 'nats';
import { messageOf } from '../../errors.ts';
import { codeOf, fatal, fenced } from '../shared/failures.ts';
import { digest, safeName } from '../shared/names.ts';
import { decodeStored, encodeStored, positionOf, type Stored } from '../shared/stored.ts';
import type { Outgoing, SinkContext } from '../sink.ts';
import type { Ack } from './acks.ts';
import type { Link } from './link.ts';
import { API_ERROR, apiErrorOf, idMark, type Streams } from './streams.ts';

const POSITION_HEADER = 'hypertail-position';
/** A trace needs a subject that the user may publish to and that no stream stores. Nothing listens to this one. */
const TRACE_SUBJECT = '$JS.API.HYPERTAIL.TRACE';
/** How many stored messages are asked for at once. */
const PROBES = 64;
/** Room in an announcement for all but the round's positions: names, the position before it, and headers. */
const ENTRY_OVERHEAD_BYTES = 2048;

/** A round of publishing. Its message `n` can be stored only at sequence `base + 1 + n`, and only after `n - 1`. */
interface Round {
  stream: string;
  /** Tells the stream from a later one of the same name. */
  created: string;
  base: number;
  /** Empty once the round's outcome is part of the entry's `position`. */
  positions: string[];
  /** Of its first message. */
  subject?: string;
}

interface Entry extends Stored {
  round?: Round;
}

type Finding = { position: string } | 'foreign' | 'gone';

/**
 * The position under exactly-once delivery. JetStream has no transactions and a stream may drop any message, so each
 * round is announced in a key-value entry first; after a crash, that entry and the stream tell how far it got.
 * Every update names the entry's revision, which fences an older instance.
 */
export class PositionStore {
  readonly #link: Link;
  readonly #manager: JetStreamManager;
  readonly #streams: Streams;
  readonly #context: SinkContext;
  readonly #key: string;
  /** Starts the position header of this stream's messages. */
  readonly #mark: string;
  /** Each stream as this instance last left it. */
  readonly #ends = new Map<string, Omit<Round, 'positions'>>();
  #bucket: KV | undefined;
  #revision = 0;
  #entry: Entry = { position: null };

  constructor(link: Link, manager: JetStreamManager, streams: Streams, context: SinkContext) {
    this.#link = link;
    this.#manager = manager;
    this.#streams = streams;
    this.#context = context;
    this.#key = safeName(context.streamId, /[^\w-]/g, 200);
    this.#mark = `${digest(context.streamId, 12)} `;
  }

  async resume(bucketName: string, replicas: number): Promise<string | null> {
    this.#bucket = await this.#openBucket(bucketName, replicas);
    const found = await this.#link.answer(this.#bucket.get(this.#key));
    this.#revision = found?.revision ?? 0;
    if (found?.operation === 'PUT') this.#entry = decodeStored(found.string(), `${this.#key} in ${bucketName}`);
    const { round } = this.#entry;
    const info = round && (await this.#streams.info(round.stream));
    if (round && info?.created === round.created) await this.#recover(round, info);
    // Had an older instance announced another round since the read, this fails and the pipeline resumes again.
    await this.#save();
    return this.#entry.position;
  }

  /** The header line that records a message's position. */
  header(message: Outgoing): string {
    return `${POSITION_HEADER}: ${this.#mark}${positionOf(message)}\r\n`;
  }

  /** The sequence after which the next round in this stream goes. */
  async base(stream: string): Promise<number> {
    return (this.#ends.get(stream) ?? (await this.#lookUpEnd(stream))).base;
  }

  /** How many of the messages one announcement can name, as it is a message too. */
  capacity(messages: readonly Outgoing[]): number {
    let room = this.#link.maxPayloadBytes - ENTRY_OVERHEAD_BYTES;
    const over = messages.findIndex((message) => {
      room -= JSON.stringify(positionOf(message)).length + ','.length;
      return room < 0;
    });
    return over < 0 ? messages.length : Math.max(1, over);
  }

  async announce(stream: string, subject: string, messages: readonly Outgoing[]): Promise<void> {
    const end = this.#ends.get(stream) as Round;
    this.#entry.round = { ...end, subject, positions: messages.map(positionOf) };
    await this.commit();
  }

  /** Notes in memory that the round got as far as `last`, and took `stored` sequences. */
  settle(last: Outgoing | undefined, stored: number): void {
    const round = this.#entry.round as Round;
    if (last) this.#entry.position = positionOf(last);
    this.#leaveAt({ ...round, base: round.base + stored });
  }

  /** Finds out who took the sequence that the next message was meant for. */
  async examineConflict(): Promise<void> {
    const { stream, base } = this.#entry.round as Round;
    // Only a fenced instance's last round can do that with messages of ours, and `resume` accounts for those.
    const taker = await this.#probe(stream, base + 1);
    if (typeof taker === 'object') throw new Error('an older instance was still writing');
    await this.#lookUpEnd(stream);
  }

  async commit(): Promise<void> {
    try {
      await this.#save();
    } catch (error) {
      throw apiErrorOf(error) === API_ERROR.wrongLastSequence ? fenced('NATS') : error;
    }
  }

  async #save(): Promise<void> {
    const saving = (this.#bucket as KV).put(this.#key, encodeStored(this.#entry), { previousSeq: this.#revision });
    this.#revision = await this.#link.answer(saving);
  }

  #leaveAt({ stream, created, base }: Omit<Round, 'positions'>): void {
    this.#ends.set(stream, { stream, created, base });
    this.#entry.round = { stream, created, base, positions: [] };
  }

  async #lookUpEnd(stream: string) {
    const info = await this.#streams.info(stream);
    if (!info) throw new Error(`the stream ${stream} is gone`);
    const end = { stream, created: info.created, base: info.state.last_seq };
    this.#ends.set(stream, end);
    return end;
  }

  async #recover(round: Round, info: StreamInfo): Promise<void> {
    const end = info.state.last_seq;
    const { position, gone } = await this.#scan(round, info);
    this.#entry.position = position ?? this.#entry.position;
    if (gone && round.subject) {
      const atEnd = round.positions[end - round.base - 1];
      if (atEnd && (await this.#endsWithOurs(round.subject, end))) this.#entry.position = atEnd;
      else {
        this.#context.log.warn(
          `Messages in flight at the last stop may have left the stream ${round.stream}. They are sent again, ` +
            'and repeat if its duplicate window has passed',
        );
      }
    }
    this.#leaveAt({ ...round, base: end });
  }

  /** Follows our messages from the round's base. `gone`: the ones after the last found may have been ours too. */
  async #scan({ stream, base, positions }: Round, { state }: StreamInfo) {
    const result = { position: undefined as string | undefined, gone: state.first_seq > base + 1 };
    let from = Math.max(base + 1, state.first_seq);
    // Past the announced messages, only an unbroken run can be ours: the late round of a fenced instance.
    const announcedEnd = base + positions.length;
    for (; from <= state.last_seq; from += PROBES) {
      const sequences = Array.from({ length: Math.min(PROBES, state.last_seq - from + 1) }, (_, n) => from + n);
      for (const finding of await Promise.all(sequences.map((sequence) => this.#probe(stream, sequence)))) {
        if (finding === 'foreign') return result;
        result.gone = finding === 'gone';
        if (finding !== 'gone') result.position = finding.position;
      }
      if (result.gone && from + PROBES > announcedEnd) break;
    }
    return result;
  }

  /**
   * A stream remembers the id of its last message after deleting it, and names it when refusing a wrong guess.
   * From NATS 2.14 that guess must not be replicated (see ordering.ts). A leader from 2.11 answers a trace-only
   * message by itself. Should the trace headers get lost on the way, a leader from 2.12 refuses the invalid rollup
   * before it replicates the message. Otherwise servers check the rollup after the id, so it does not hide the
   * answer.
   */
  async #endsWithOurs(subject: string, end: number): Promise<boolean> {
    const guess = headers();
    guess.set('Nats-Expected-Last-Sequence', String(end));
    guess.set('Nats-Expected-Last-Msg-Id', randomUUID());
    guess.set('Nats-Trace-Only', 'true');
    guess.set('Nats-Trace-Dest', TRACE_SUBJECT);
    guess.set('Nats-Rollup', 'invalid');
    const { connection, timeoutMs } = this.#link;
    // A server that may not send the trace drops the message, so silence here only means that there is no evidence.
    const reply = await connection.request(subject, '', { headers: guess, timeout: timeoutMs }).catch((error) => {
      if (codeOf(error) !== ErrorCode.Timeout) throw error;
    });
    const error = reply?.json<Ack>().error;
    return error?.err_code === API_ERROR.wrongLastId && error.description.includes(idMark(this.#context.streamId));
  }

  async #probe(stream: string, seq: number): Promise<Finding> {
    try {
      const { header } = await this.#link.answer(this.#manager.streams.getMessage(stream, { seq }));
      const value = header.get(POSITION_HEADER);
      return value.startsWith(this.#mark) ? { position: value.slice(this.#mark.length) } : 'foreign';
    } catch (error) {
      if (apiErrorOf(error) === API_ERROR.noMessage) return 'gone';
      throw error;
    }
  }

  async #openBucket(name: string, replicas: number): Promise<KV> {
    if (!/^[\w-]+$/.test(name))
      throw fatal('sink.nats.positionbucket is not a valid name', 'Use letters, digits, - and _.');
    const { views } = this.#link.connection.jetstream({ timeout: this.#link.timeoutMs });
    try {
      return await this.#link.answer(views.kv(name, { history: 1, replicas, allow_direct: false }));
    } catch (error) {
      if (!(error instanceof NatsError && error.api_error) || codeOf(error) === '503') throw error;
      throw fatal(`cannot set up the bucket ${name}: ${messageOf(error)}`, 'Create it, with no time limit.', error);
    }
  }
}
