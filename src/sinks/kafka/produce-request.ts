import { groupBy } from '../shared/group-by.ts';
import { apiKeys, type Broker, Encoder, keepingErrors, requests } from './kafkajs.ts';
import type { Partition } from './topics.ts';

const ACKS_FROM_ALL_REPLICAS = -1;

export interface EncodedBatch {
  partition: Partition;
  bytes: Buffer;
}

/** Sends one Produce request (versions 3 to 7 share this layout), and gives each batch's error code. */
export async function produce(
  broker: Broker,
  batches: readonly EncodedBatch[],
  { transactionalId, timeoutMs }: { transactionalId: string | null; timeoutMs: number },
): Promise<Map<Partition, number>> {
  const byTopic = groupBy(batches, ({ partition }) => partition.topic.name);
  const body = new Encoder(batches.reduce((sum, { bytes }) => sum + bytes.length + 512, 512));
  body.writeString(transactionalId).writeInt16(ACKS_FROM_ALL_REPLICAS).writeInt32(timeoutMs).writeInt32(byTopic.size);
  for (const [name, group] of byTopic) {
    body.writeString(name).writeInt32(group.length);
    for (const { partition, bytes } of group) body.writeInt32(partition.number).writeBytes(bytes);
  }
  const { request, response } = keepingErrors(broker.lookupRequest(apiKeys.Produce, requests.Produce)({}));
  const answer = await broker.connectionPool.send({ request: { ...request, encode: async () => body }, response });

  const codes = new Map<Partition, number>();
  for (const { topicName, partitions } of answer.topics) {
    for (const { partition, errorCode } of partitions) {
      const answered = byTopic.get(topicName)?.[0]?.partition.topic.partitions[partition];
      if (answered) codes.set(answered, errorCode);
    }
  }
  return codes;
}
