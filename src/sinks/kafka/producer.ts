import { rejected } from '../shared/failures.ts';
import { groupBy } from '../shared/group-by.ts';
import type { SinkError } from '../sink.ts';
import type { Cluster } from './cluster.ts';
import { CODE } from './errors.ts';
import { createErrorFromCode, type ProducerIdentity } from './kafkajs.ts';
import type { KafkaSettings } from './options.ts';
import { produce } from './produce-request.ts';
import { encodeBatch, type KafkaRecord } from './records.ts';
import { batchOf, type PartitionBatch } from './rounds.ts';
import type { Partition } from './topics.ts';

const SEQUENCE_MODULUS = 2 ** 31;
const ANONYMOUS: ProducerIdentity = { producerId: '-1', producerEpoch: -1 };

const TOO_LARGE = {
  reason: 'it is larger than the topic allows',
  remedy: 'Raise the topic’s max.message.bytes, or set sink.kafka.compression.',
};

/** Answers that blame the records rather than the cluster. */
const REFUSALS = new Map<number, typeof TOO_LARGE>([
  [CODE.messageTooLarge, TOO_LARGE],
  [CODE.batchLargerThanSegment, TOO_LARGE],
  [
    CODE.invalidRecord,
    { reason: 'it is not valid there', remedy: 'A compacted topic needs keys: give the table a primary key.' },
  ],
]);

const nameOf = ({ topic, number }: Partition) => `${topic.name}/${number}`;

/** Writes batches under one producer id, numbering them so that the broker can drop a repeat. */
export class Producer {
  readonly #settings: KafkaSettings;
  readonly #identity: ProducerIdentity & { transactionalId?: string };
  readonly #sequences = new Map<string, number>();
  /** Batches that were sent and may or may not have been stored. Their sequence numbers are still the next ones. */
  #inDoubt: readonly PartitionBatch[] | undefined;

  constructor(settings: KafkaSettings, identity: ProducerIdentity & { transactionalId?: string } = ANONYMOUS) {
    this.#settings = settings;
    this.#identity = identity;
  }

  /** Different records under the numbers of a batch in doubt would be dropped as its repeat, and lost. */
  canSend(batches: readonly PartitionBatch[]): boolean {
    const describe = (all: readonly PartitionBatch[]) =>
      JSON.stringify(all.map(({ partition, records }) => [nameOf(partition), records.map((r) => r.message.id)]));
    return this.#inDoubt === undefined || describe(this.#inDoubt) === describe(batches);
  }

  /**
   * Stores the batches, each in a different partition, once `ready` resolves. If the broker refuses records, gives
   * the earliest of them: everything before it is then stored, and nothing after it in its partition.
   */
  async send(
    cluster: Cluster,
    batches: readonly PartitionBatch[],
    ready?: Promise<unknown>,
  ): Promise<SinkError | undefined> {
    const codes = await this.#exchange(cluster, batches, ready);
    let earliest: SinkError | undefined;
    for (const batch of batches) {
      const cause = REFUSALS.get(codes.get(batch.partition) as number);
      const refusal = cause && (await this.#narrowDown(cluster, batch, cause));
      if (refusal && refusal.index < (earliest?.index ?? Number.POSITIVE_INFINITY)) earliest = refusal;
    }
    return earliest;
  }

  /** Sends a refused batch again in halves, as the fault may lie with its size or with a single record. */
  async #narrowDown(cluster: Cluster, batch: PartitionBatch, cause: typeof TOO_LARGE) {
    const { partition, records } = batch;
    const { topic } = partition;
    if (records.length === 1) {
      const { index } = records[0] as KafkaRecord;
      return rejected(`the Kafka topic ${topic.name} refused the event: ${cause.reason}`, cause.remedy, index);
    }
    const middle = records.length >> 1;
    const refusal =
      (await this.send(cluster, [batchOf(partition, records.slice(0, middle))])) ??
      (await this.send(cluster, [batchOf(partition, records.slice(middle))]));
    if (!refusal && cause === TOO_LARGE) topic.maxBatchBytes = Math.min(topic.maxBatchBytes, batch.bytes >> 1);
    return refusal;
  }

  async #exchange(cluster: Cluster, batches: readonly PartitionBatch[], ready?: Promise<unknown>) {
    const rooms = cluster.rooms(batches.map(({ bytes }) => bytes));
    const encoding = Promise.all(batches.map((batch, at) => this.#encode(batch, rooms[at] as Buffer)));
    const [encoded] = await Promise.all([encoding, ready]);
    const options = {
      transactionalId: this.#identity.transactionalId ?? null,
      timeoutMs: this.#settings.timeout * 1000,
    };
    const requests = [...groupBy(encoded, ({ partition }) => partition.leader)].map(async ([leader, group]) => {
      const broker = await cluster.broker(leader);
      this.#inDoubt = batches;
      return [...(await produce(broker, group, options))];
    });
    const codes = new Map((await Promise.all(requests)).flat());
    for (const { partition } of batches) {
      const code = codes.get(partition) ?? CODE.unknownTopic;
      if (code === CODE.none || REFUSALS.has(code)) continue;
      const error = createErrorFromCode(code);
      throw Object.assign(error, { message: `${error.message} (${nameOf(partition)})` });
    }
    this.#inDoubt = undefined;
    for (const { partition, records } of batches) {
      if (codes.get(partition) !== CODE.none) continue;
      this.#sequences.set(nameOf(partition), (this.#sequence(partition) + records.length) % SEQUENCE_MODULUS);
    }
    return codes;
  }

  #sequence(partition: Partition): number {
    return this.#sequences.get(nameOf(partition)) ?? 0;
  }

  async #encode({ partition, records }: PartitionBatch, room: Buffer) {
    const { producerId, producerEpoch, transactionalId } = this.#identity;
    const bytes = await encodeBatch(records, room, {
      producerId,
      producerEpoch,
      baseSequence: this.#identity === ANONYMOUS ? -1 : this.#sequence(partition),
      transactional: transactionalId !== undefined,
      compression: this.#settings.compression,
    });
    return { partition, bytes };
  }
}
