import { groupBy } from '../shared/group-by.ts';
import { apiKeys, type Broker, Encoder, requests, sendParts } from './kafkajs.ts';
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
  const fields = new Encoder();
  const parts: Buffer[] = [];
  let taken = 0;
  fields.writeString(transactionalId).writeInt16(ACKS_FROM_ALL_REPLICAS).writeInt32(timeoutMs).writeInt32(byTopic.size);
  for (const [name, group] of byTopic) {
    fields.writeString(name).writeInt32(group.length);
    for (const { partition, bytes } of group) {
      const { buffer } = fields.writeInt32(partition.number).writeInt32(bytes.length);
      parts.push(buffer.subarray(taken), bytes);
      taken = buffer.length;
    }
  }
  const answer = await sendParts(broker, broker.lookupRequest(apiKeys.Produce, requests.Produce)({}), parts);

  const codes = new Map<Partition, number>();
  for (const { topicName, partitions } of answer.topics) {
    for (const { partition, errorCode } of partitions) {
      const answered = byTopic.get(topicName)?.[0]?.partition.topic.partitions[partition];
      if (answered) codes.set(answered, errorCode);
    }
  }
  return codes;
}
