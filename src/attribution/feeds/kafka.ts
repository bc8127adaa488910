import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs, { type Admin, type Consumer, type EachBatchPayload, type Kafka, type KafkaMessage } from 'kafkajs';
import { type KafkaSettings, kafkaOptions } from '../../sinks/kafka/options.ts';
import { kafkaName } from '../../sinks/kafka/topics.ts';
import { ID_NAME } from '../../sinks/shared/bodies.ts';
import type { Settings } from '../config.ts';
import { slices } from '../model/collections.ts';
import {
  BATCH_MESSAGES,
  type Feed,
  type FeedContext,
  type OpenFeed,
  type Received,
  type StoreBatch,
  warnOfGap,
} from './feed.ts';

const HEARTBEAT_MS = 500;
const FETCH_WAIT_MS = 250;
const PARTITION_BYTES = 4 << 20;
const LEAVE_MS = 3000;

export function kafkaFeeds(connection: KafkaSettings, settings: Settings['kafka']): OpenFeed {
  // Read once here so that a wrong setting stops the start, and again for each feed for a renewed certificate.
  kafkaOptions(connection);
  return async (context) => {
    const clientId = `${connection.clientid}-attribution`;
    return new KafkaFeed(new kafkajs.Kafka({ ...kafkaOptions(connection), clientId }), settings, context);
  };
}

/** A member of the consumer group of one store and one topic. Offsets are committed after the store has committed. */
class KafkaFeed implements Feed {
  readonly #context: FeedContext;
  readonly #topic: string;
  readonly #groupId: string;
  readonly #admin: Admin;
  readonly #consumer: Consumer;
  #partitionCount = 0;
  #rewinding = Promise.resolve();
  #end: (failure?: unknown) => void = () => {};
  #closing: Promise<void> | undefined;

  constructor(kafka: Kafka, { group, sessiontimeout }: Settings['kafka'], context: FeedContext) {
    this.#context = context;
    this.#topic = kafkaName(context.topic);
    this.#groupId = `${group}.${context.storeId}.${this.#topic}`;
    this.#admin = kafka.admin({ retry: { retries: 0 } });
    this.#consumer = kafka.consumer({
      groupId: this.#groupId,
      sessionTimeout: sessiontimeout * 1000,
      heartbeatInterval: HEARTBEAT_MS,
      maxWaitTimeInMs: FETCH_WAIT_MS,
      maxBytesPerPartition: PARTITION_BYTES,
      allowAutoTopicCreation: false,
      retry: { initialRetryTime: 100, restartOnFailure: async () => false },
    });
  }

  async exists(): Promise<boolean> {
    await this.#admin.connect();
    try {
      const { topics } = await this.#admin.fetchTopicMetadata({ topics: [this.#topic] });
      this.#partitionCount = topics[0]?.partitions.length ?? 0;
      return true;
    } catch (error) {
      if (isUnknownTopic(error)) return false;
      throw error;
    }
  }

  consume(store: StoreBatch, onReady: () => void): Promise<void> {
    const consumer = this.#consumer;
    return new Promise((resolve, reject) => {
      if (this.#closing) return resolve();
      this.#end = (failure) => (failure === undefined ? resolve() : reject(failure));
      consumer.on(consumer.events.CRASH, ({ payload }) => reject(payload.error));
      consumer.on(consumer.events.GROUP_JOIN, ({ payload }) => {
        this.#rewinding = this.#rewind(payload.memberAssignment[this.#topic] ?? []);
        this.#rewinding.then(onReady, reject);
      });
      const run = async () => {
        await consumer.connect();
        await consumer.subscribe({ topics: [this.#topic], fromBeginning: true });
        await consumer.run({
          eachBatchAutoResolve: false,
          eachBatch: (payload) => this.#take(payload, store).catch((error) => this.#halt(error)),
        });
        if (this.#closing) await consumer.disconnect();
      };
      run().catch(reject);
    });
  }

  async lanesBehind(): Promise<string[]> {
    const positions = await this.#positions().catch((error) => {
      if (isUnknownTopic(error)) this.#end(error);
      throw error;
    });
    // kafkajs does not rebalance for new partitions, but a member that joins afresh assigns them.
    if (positions.length !== this.#partitionCount) this.#end(new Error('the number of partitions has changed'));
    return positions.filter(({ low, high, committed }) => Math.max(low, committed) < high).map(({ lane }) => lane);
  }

  close(): Promise<void> {
    this.#end();
    const disconnected = () => Promise.allSettled([this.#consumer.disconnect(), this.#admin.disconnect()]);
    this.#closing ??= Promise.race([disconnected(), sleep(LEAVE_MS, undefined, { ref: false })]).then(() => {});
    return this.#closing;
  }

  async #take({ batch, heartbeat, isRunning, isStale, resolveOffset }: EachBatchPayload, store: StoreBatch) {
    // kafkajs sends heartbeats only between batches. A failed one fails again there, and is handled then.
    const beating = setInterval(() => heartbeat().catch(() => {}), HEARTBEAT_MS);
    try {
      await this.#rewinding;
      for (const messages of slices(batch.messages, BATCH_MESSAGES)) {
        if (!isRunning() || isStale()) return;
        await store({ lane: this.#laneOf(batch.partition), messages: messages.map(received) });
        resolveOffset((messages.at(-1) as KafkaMessage).offset);
      }
    } finally {
      clearInterval(beating);
    }
  }

  /** Thrown into kafkajs, the failure would be retried there with the group's partitions held. */
  #halt(failure: unknown): void {
    this.#consumer.pause([{ topic: this.#topic }]);
    this.#end(failure);
  }

  /** A database that was restored from a backup is behind the group's offsets, and it is the one to believe. */
  async #rewind(assigned: readonly number[]): Promise<void> {
    const { storedSequence, log } = this.#context;
    for (const { partition, lane, low, committed } of await this.#positions()) {
      if (!assigned.includes(partition)) continue;
      const stored = await storedSequence(lane);
      warnOfGap(log, lane, stored, low + 1);
      if (stored >= committed) continue;
      this.#consumer.seek({ topic: this.#topic, partition, offset: String(Math.max(stored, low)) });
    }
  }

  async #positions() {
    const [group] = await this.#admin.fetchOffsets({ groupId: this.#groupId, topics: [this.#topic] });
    const committed = new Map(group?.partitions.map(({ partition, offset }) => [partition, Number(offset)]));
    return (await this.#admin.fetchTopicOffsets(this.#topic)).map(({ partition, low, high }) => ({
      partition,
      lane: this.#laneOf(partition),
      low: Number(low),
      high: Number(high),
      committed: committed.get(partition) ?? -1,
    }));
  }

  #laneOf(partition: number): string {
    return `${this.#topic}/${partition}`;
  }
}

const received = ({ headers, offset, value }: KafkaMessage): Received => ({
  id: headers?.[ID_NAME]?.toString(),
  sequence: Number(offset) + 1,
  value: value?.toString() ?? null,
});

function isUnknownTopic(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  return ('type' in error && error.type === 'UNKNOWN_TOPIC_OR_PARTITION') || isUnknownTopic(error.cause);
}
