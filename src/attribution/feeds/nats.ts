import {
  AckPolicy,
  type Consumer,
  type ConsumerMessages,
  connect,
  DeliverPolicy,
  type JetStreamManager,
  type JsMsg,
  type NatsConnection,
  nanos,
} from 'nats';
import { subjectOf } from '../../sinks/nats/frames.ts';
import { type NatsSettings, natsOptions, natsTimeoutMs } from '../../sinks/nats/options.ts';
import { API_ERROR, apiErrorOf } from '../../sinks/nats/streams.ts';
import { ID_NAME } from '../../sinks/shared/bodies.ts';
import {
  BATCH_MESSAGES,
  type Feed,
  type FeedContext,
  type OpenFeed,
  type Received,
  type StoreBatch,
  warnOfGap,
} from './feed.ts';

/** The least that the client allows. A pull returns sooner when it has its messages. */
const PULL_MS = 1000;
const ABANDONED_MS = 120_000;

export function natsFeeds(settings: NatsSettings): OpenFeed {
  // Read once here so that a wrong setting stops the start, and again for each feed for renewed credentials.
  natsOptions(settings);
  const timeout = natsTimeoutMs(settings);
  return async (context) => {
    const own = { name: 'hypertail-attribution', reconnect: false, pingInterval: timeout };
    const connection = await connect({ ...natsOptions(settings), ...own });
    return new NatsFeed(connection, await connection.jetstreamManager({ timeout, checkAPI: false }), context);
  };
}

/**
 * Reads a subject in order from where the store has got to, so the server keeps no position and needs no
 * acknowledgement. Instances do not share the messages out, which would reorder a row's changes: each reads all.
 */
class NatsFeed implements Feed {
  readonly #connection: NatsConnection;
  readonly #manager: JetStreamManager;
  readonly #context: FeedContext;
  readonly #subject: string;
  #stream = '';
  #lane = '';
  #delivered = 0;
  #pulling: ConsumerMessages | undefined;
  #isClosed = false;

  constructor(connection: NatsConnection, manager: JetStreamManager, context: FeedContext) {
    this.#connection = connection;
    this.#manager = manager;
    this.#context = context;
    this.#subject = subjectOf(context.topic);
    void connection.closed().then((error) => this.#pulling?.stop(error ?? undefined));
  }

  async exists(): Promise<boolean> {
    this.#stream = (await this.#manager.streams.names(this.#subject).next())[0] ?? '';
    return this.#stream !== '';
  }

  async consume(store: StoreBatch, onReady: () => void): Promise<void> {
    const consumer = await this.#resume();
    onReady();
    while (!this.#isClosed) {
      // The first message tells how many wait behind it, so a batch is never held back for more.
      const [first] = await this.#pull(consumer, 1);
      if (!first) continue;
      const rest = await this.#pull(consumer, Math.min(first.info.pending, BATCH_MESSAGES - 1));
      await store({ lane: this.#lane, messages: [first, ...rest].map(received) });
    }
  }

  async lanesBehind(): Promise<string[]> {
    const last = await this.#manager.streams
      .getMessage(this.#stream, { last_by_subj: this.#subject })
      .catch((error) => {
        if (apiErrorOf(error) !== API_ERROR.noMessage) throw error;
      });
    return last && last.seq > (await this.#context.storedSequence(this.#lane)) ? [this.#lane] : [];
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#connection.close().catch(() => {});
  }

  async #resume(): Promise<Consumer> {
    const { storedSequence, log } = this.#context;
    const { created, state } = await this.#manager.streams.info(this.#stream);
    // A stream that is made again numbers its messages from 1, so it is another lane.
    this.#lane = `${this.#subject}/${this.#stream}/${created}`;
    let stored = await storedSequence(this.#lane);
    // One that lost its end in a crash gives those numbers out again. Reading it twice changes nothing.
    if (stored > state.last_seq) stored = 0;
    warnOfGap(log, this.#lane, stored, state.first_seq);
    const { name } = await this.#manager.consumers.add(this.#stream, {
      filter_subject: this.#subject,
      deliver_policy: DeliverPolicy.StartSequence,
      opt_start_seq: stored + 1,
      ack_policy: AckPolicy.None,
      inactive_threshold: nanos(ABANDONED_MS),
      mem_storage: true,
      num_replicas: 1,
    });
    return this.#manager.jetstream().consumers.get(this.#stream, name);
  }

  async #pull(consumer: Consumer, count: number): Promise<JsMsg[]> {
    if (count === 0) return [];
    if (this.#connection.isClosed()) throw new Error('the connection to NATS is lost');
    const messages: JsMsg[] = [];
    this.#pulling = await consumer.fetch({ max_messages: count, expires: PULL_MS });
    for await (const message of this.#pulling) messages.push(message);
    // Nothing is sent twice, so a message that went to a pull which had just ended is only found by counting.
    const sent = messages.at(-1)?.info.deliverySequence ?? (await consumer.info()).delivered.consumer_seq;
    this.#delivered += messages.length;
    if (sent !== this.#delivered) throw new Error('a message was lost on its way from NATS');
    return messages;
  }
}

const received = (message: JsMsg): Received => ({
  id: message.headers?.get(ID_NAME) || undefined,
  sequence: message.seq,
  value: message.string(),
});
