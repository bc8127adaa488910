import { Page, Utf8 } from '../../bytes/page.ts';
import { rejected, tooLarge } from '../shared/failures.ts';
import type { Outgoing, SinkError } from '../sink.ts';
import { murmur2 } from './hashes.ts';
import { BATCH_HEADER_BYTES, type KafkaRecord, measure, RECORD_PREFIX_BYTES } from './records.ts';
import type { Partition, Topic } from './topics.ts';

/** What one request carries for one partition. The broker takes or refuses it whole. */
export interface PartitionBatch {
  partition: Partition;
  records: KafkaRecord[];
  bytes: number;
}

/** Neighbouring messages that can be in flight together: with one batch for each partition, none can overtake. */
export interface Round {
  batches: PartitionBatch[];
  end: number;
  /** Why the message at `end` can never be sent. */
  refusal?: SinkError;
}

function hashKey(key: string | Uint8Array | Utf8): number {
  if (key instanceof Utf8) return murmur2(key.page.view, key.start, key.end);
  const { view } = new Page(Buffer.from(key));
  return murmur2(view, 0, view.byteLength);
}

/** Messages without a key all go to the first partition: spreading them would lose their order. */
function partitionNumber(message: Outgoing, count: number): number {
  if (message.partition !== undefined) return message.partition;
  return message.key === null || count === 1 ? 0 : hashKey(message.key) % count;
}

/** Takes messages from `start` until some partition's batch is full. */
export function nextRound(
  messages: readonly Outgoing[],
  start: number,
  topics: ReadonlyMap<string, Topic>,
  maxMessageBytes: number,
): Round {
  const batches = new Map<Partition, PartitionBatch>();
  const upTo = (end: number, refusal?: SinkError) => ({ batches: [...batches.values()], end, refusal });
  for (let index = start; index < messages.length; index++) {
    const record = measure(messages[index] as Outgoing, index);
    if (record.bodyBytes > maxMessageBytes) {
      return upTo(index, tooLarge(record.bodyBytes, maxMessageBytes, 'sink.kafka.maxmessagesize', index));
    }
    const topic = topics.get(record.message.topic) as Topic;
    const number = partitionNumber(record.message, topic.partitions.length);
    const partition = topic.partitions[number];
    if (!partition) {
      return upTo(index, rejected(`the topic ${topic.name} has no partition ${number}`, 'Add partitions.', index));
    }
    let batch = batches.get(partition);
    const bytes = (batch?.bytes ?? BATCH_HEADER_BYTES) + RECORD_PREFIX_BYTES + record.bodyBytes;
    const full = bytes > topic.maxBatchBytes;
    if (full && index > start) return upTo(index);
    if (!batch) {
      batch = { partition, records: [], bytes };
      batches.set(partition, batch);
    }
    batch.records.push(record);
    batch.bytes = bytes;
    // Only the broker knows whether it takes so large a message, so that one goes alone.
    if (full) return upTo(index + 1);
  }
  return upTo(messages.length);
}

export function batchOf(partition: Partition, records: KafkaRecord[]): PartitionBatch {
  const bytes = records.reduce((sum, record) => sum + RECORD_PREFIX_BYTES + record.bodyBytes, BATCH_HEADER_BYTES);
  return { partition, records, bytes };
}
