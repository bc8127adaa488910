import { portableName } from '../../change/message.ts';
import type { Config } from '../../config/schema.ts';
import { bounded } from '../shared/bounded.ts';
import { codeOf, fatal, opened, withDelivered } from '../shared/failures.ts';
import { positionOf } from '../shared/stored.ts';
import type { Outgoing, Sink, SinkContext, SinkError, SinkTraits } from '../sink.ts';
import { Cluster } from './cluster.ts';
import { CODE, kafkaFailure, PATIENCE_MS, patiently } from './errors.ts';
import type { KafkaSettings } from './options.ts';
import { positionBatch, positionTopicShape, readPosition } from './position-log.ts';
import { Producer } from './producer.ts';
import { nextRound, type PartitionBatch, type Round } from './rounds.ts';
import { configuredShape, kafkaName, type Partition, type Topic, type TopicShape, Topics } from './topics.ts';
import { findCoordinator, Transactions } from './transactions.ts';

/** The broker has forgotten the producer, or disagrees about its numbering. */
const STALE_PRODUCER = new Set<unknown>([CODE.outOfOrderSequence, CODE.duplicateSequence, CODE.unknownProducer]);

interface Session {
  cluster: Cluster;
  topics: Topics;
  /** Set by `resume`. */
  transactions?: Transactions;
}

export class KafkaSink implements Sink<Outgoing> {
  static readonly traits: SinkTraits = {
    batchBytes: 2 ** 19,
    exactlyOnceBatchBytes: 2 ** 22,
    sanitizeTopic: portableName,
    // Kafka refuses a topic that differs from another only by `.` and `_`.
    normalizeTopic: (topic) => topic.replaceAll('.', '_'),
  };
  readonly #settings: KafkaSettings;
  readonly #context: SinkContext;
  readonly #exactlyOnce: boolean;
  readonly #shape: TopicShape | null;
  readonly #transactionalId: string;
  #session: Session | undefined;
  /** Outlives a session, so that the broker recognises a batch that is sent again after an outage. */
  #producer: Producer | undefined;

  constructor(config: Config['sink'], context: SinkContext) {
    this.#settings = config.kafka;
    this.#context = context;
    this.#exactlyOnce = config.delivery === 'exactly_once';
    this.#shape = configuredShape(config.kafka);
    this.#transactionalId = config.kafka.transactionalid || kafkaName(`hypertail-${context.streamId}`);
  }

  async open(signal: AbortSignal): Promise<void> {
    await this.close();
    const cluster = new Cluster(this.#settings);
    this.#session = { cluster, topics: new Topics(cluster) };
    await this.#guarded(signal, async () => {
      await cluster.connect();
      // Logging in proves little: a listener that wants SASL also lets a client without it connect.
      const { controllerId } = await cluster.metadata([kafkaName(this.#context.topicPrefix)], false);
      await cluster.broker(controllerId);
      if (this.#exactlyOnce && !this.#context.readOnly) {
        await patiently(() => findCoordinator(cluster, this.#transactionalId));
      }
    });
  }

  resume(signal: AbortSignal): Promise<string | null> {
    return this.#guarded(
      signal,
      async (session) => {
        const partition = await this.#positionPartition(session);
        session.transactions = await Transactions.takeOver(session.cluster, this.#settings, this.#transactionalId);
        return readPosition(session.cluster, partition);
      },
      PATIENCE_MS,
    );
  }

  async write(batch: readonly Outgoing[], signal: AbortSignal): Promise<void> {
    let delivered = 0;
    try {
      const topics = await this.#topicsOf(batch, signal);
      const roundFrom = (start: number) => nextRound(batch, start, topics, this.#settings.maxmessagesize);
      if (this.#exactlyOnce) {
        const refusal = await this.#guarded(signal, (session) => this.#transact(session, batch, roundFrom));
        delivered = refusal?.delivered ?? batch.length;
        if (refusal) throw refusal;
      }
      while (delivered < batch.length) {
        const round = roundFrom(delivered);
        const refusal = (await this.#guarded(signal, (session) => this.#send(session, round.batches))) ?? round.refusal;
        delivered = refusal?.index ?? round.end;
        if (refusal) throw refusal;
      }
    } catch (error) {
      throw withDelivered(error, delivered);
    }
  }

  async close(): Promise<void> {
    this.#session?.cluster.close();
    this.#session = undefined;
  }

  async #topicsOf(batch: readonly Outgoing[], signal: AbortSignal): Promise<Map<string, Topic>> {
    const found = new Map<string, Topic>();
    for (const { topic } of batch) {
      if (found.has(topic)) continue;
      const lookUp = ({ topics }: Session) => topics.get(topic, this.#shape);
      found.set(topic, this.#session?.topics.known(topic) ?? (await this.#guarded(signal, lookUp, PATIENCE_MS)));
    }
    return found;
  }

  async #send({ cluster }: Session, batches: PartitionBatch[]): Promise<SinkError | undefined> {
    if (batches.length === 0) return undefined;
    if (!this.#producer?.canSend(batches)) this.#producer = await this.#newProducer(cluster);
    try {
      return await this.#producer.send(cluster, batches);
    } catch (error) {
      if (STALE_PRODUCER.has(codeOf(error))) this.#producer = undefined;
      throw error;
    }
  }

  async #newProducer(cluster: Cluster): Promise<Producer> {
    if (!this.#settings.idempotent) return new Producer(this.#settings);
    const broker = await cluster.anyBroker();
    return new Producer(this.#settings, await patiently(() => broker.initProducerId({ transactionTimeout: 0 })));
  }

  /** Writes the batch, as far as it can be sent, and its last position in one transaction. */
  async #transact(session: Session, batch: readonly Outgoing[], roundFrom: (start: number) => Round) {
    const transactions = opened(session.transactions);
    const positions = await this.#positionPartition(session);
    for (let start = 0; ; ) {
      const { batches, end, refusal } = roundFrom(start);
      const last = end === batch.length || refusal !== undefined;
      if (last && end > 0) batches.push(positionBatch(positions, positionOf(batch[end - 1])));
      const refusedByBroker = await transactions.send(batches);
      if (refusedByBroker) {
        await transactions.end('abort');
        return withDelivered(refusedByBroker, 0) as SinkError;
      }
      if (last) return transactions.end('commit').then(() => refusal);
      start = end;
    }
  }

  async #positionPartition({ topics }: Session): Promise<Partition> {
    const name = this.#settings.positiontopic || `hypertail-position.${this.#context.streamId}`;
    const topic = await topics.get(name, positionTopicShape(this.#settings.topics.replicationfactor));
    const [partition] = topic.partitions;
    if (!partition) throw fatal(`the topic ${topic.name} has no partition`, 'Delete it, and start again.');
    return partition;
  }

  /** Runs one step within the time limit. A failure closes the session, so that no abandoned step can go on. */
  async #guarded<T>(signal: AbortSignal, step: (session: Session) => Promise<T>, extraMs = 0): Promise<T> {
    signal.throwIfAborted();
    try {
      return await bounded(step(opened(this.#session)), signal, this.#settings.timeout * 1000 + extraMs);
    } catch (error) {
      await this.close();
      throw signal.aborted ? signal.reason : kafkaFailure(error);
    }
  }
}
