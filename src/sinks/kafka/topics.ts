import { messageOf } from '../../errors.ts';
import { codeOf, fatal } from '../shared/failures.ts';
import { safeName } from '../shared/names.ts';
import { parsePairs } from '../shared/settings.ts';
import type { Cluster } from './cluster.ts';
import { CODE, kafkaFailure, patiently } from './errors.ts';
import { createErrorFromCode, type NewTopic } from './kafkajs.ts';
import type { KafkaSettings } from './options.ts';

/** Kafka's default `max.message.bytes`, which limits a whole record batch. */
const DEFAULT_BATCH_BYTES = 1_048_588;
/** How soon added partitions are noticed; the same as in Java's client. */
const METADATA_AGE_MS = 300_000;
const CREATE_TIMEOUT_MS = 10_000;
export const READ_UNCOMMITTED = 0;
export const LATEST = -1;
export const EARLIEST = -2;

export interface Topic {
  name: string;
  partitions: Partition[];
  /** Lowered when the broker turns out to take less. */
  maxBatchBytes: number;
}

export interface Partition {
  topic: Topic;
  number: number;
  leader: number;
}

export type TopicShape = Omit<NewTopic, 'topic'>;

export const kafkaName = (name: string) => safeName(name, /[^\w.-]|^\.\.?$/g, 249);

/** How the user wants missing topics made, or null to leave that to the broker. */
export function configuredShape({ topics }: KafkaSettings): TopicShape | null {
  if (!topics.create) return null;
  return {
    numPartitions: topics.partitions,
    replicationFactor: topics.replicationfactor,
    configEntries: parsePairs(topics.config, 'sink.kafka.topics.config').map(([name, value]) => ({ name, value })),
  };
}

export async function offsetOf(cluster: Cluster, partition: Partition, timestamp: number): Promise<number> {
  const topics = [{ topic: partition.topic.name, partitions: [{ partition: partition.number, timestamp }] }];
  const leader = await cluster.broker(partition.leader);
  const { responses } = await leader.listOffsets({ isolationLevel: READ_UNCOMMITTED, topics });
  return Number(responses[0]?.partitions[0]?.offset);
}

/** Knows each topic's partitions and their leaders, and sees to it that the topic exists. */
export class Topics {
  readonly #cluster: Cluster;
  readonly #known = new Map<string, { topic: Topic; expires: number }>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Takes a message's topic, which may not be a legal name. */
  known(wanted: string): Topic | undefined {
    const known = this.#known.get(wanted);
    return known && known.expires > performance.now() ? known.topic : undefined;
  }

  async get(wanted: string, shape: TopicShape | null): Promise<Topic> {
    const known = this.known(wanted);
    if (known) return known;
    const name = kafkaName(wanted);
    const topic = (await this.#describe(name, shape === null)) ?? (await this.#awaitNew(name, shape));
    topic.maxBatchBytes = this.#known.get(wanted)?.topic.maxBatchBytes ?? topic.maxBatchBytes;
    this.#known.set(wanted, { topic, expires: performance.now() + METADATA_AGE_MS });
    return topic;
  }

  async #describe(name: string, brokerMayCreate: boolean): Promise<Topic | undefined> {
    const [found] = (await this.#cluster.metadata([name], brokerMayCreate)).topicMetadata;
    const code = found?.topicErrorCode;
    if (!found || code === CODE.unknownTopic || code === CODE.leaderNotAvailable) return undefined;
    if (code !== CODE.none) {
      const error = createErrorFromCode(found.topicErrorCode);
      throw Object.assign(error, { message: `${error.message} (topic ${name})` });
    }
    const topic: Topic = { name, partitions: [], maxBatchBytes: DEFAULT_BATCH_BYTES };
    for (const { partitionId, leader } of found.partitionMetadata) {
      topic.partitions[partitionId] = { topic, number: partitionId, leader };
    }
    return topic;
  }

  async #awaitNew(name: string, shape: TopicShape | null): Promise<Topic> {
    if (shape) await this.#create({ topic: name, ...shape });
    let exists = false;
    try {
      return await patiently(async () => {
        const topic = await this.#describe(name, shape === null);
        if (!topic) throw createErrorFromCode(CODE.unknownTopic);
        exists = true;
        // A leader is named in the metadata a moment before it accepts records.
        await Promise.all(topic.partitions.map((partition) => offsetOf(this.#cluster, partition, LATEST)));
        return topic;
      });
    } catch (error) {
      if (shape || exists || codeOf(error) !== CODE.unknownTopic) throw error;
      throw fatal(`the Kafka topic ${name} does not exist`, 'Create it, or set sink.kafka.topics.create = true.');
    }
  }

  async #create(topic: NewTopic): Promise<void> {
    const { controllerId } = await this.#cluster.metadata([topic.topic], false);
    const controller = await this.#cluster.broker(controllerId);
    try {
      await controller.createTopics({ topics: [topic], timeout: CREATE_TIMEOUT_MS });
    } catch (error) {
      const [cause] = (error as { errors?: (Error & { retriable: boolean })[] }).errors ?? [];
      if (codeOf(cause) === CODE.topicExists) return;
      if (!cause || cause.retriable) throw kafkaFailure(cause ?? error);
      throw fatal(
        `Kafka refused to create the topic ${topic.topic}: ${messageOf(cause)}`,
        'Check sink.kafka.topics and the user’s right to create topics, or create it yourself.',
        cause,
      );
    }
  }
}
