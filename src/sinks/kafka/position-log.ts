import { decodeStored, encodeStored } from '../shared/stored.ts';
import type { Cluster } from './cluster.ts';
import type { FetchedRecord } from './kafkajs.ts';
import { measure } from './records.ts';
import { batchOf, type PartitionBatch } from './rounds.ts';
import { EARLIEST, LATEST, offsetOf, type Partition, READ_UNCOMMITTED, type TopicShape } from './topics.ts';

const FIRST_WINDOW = 64;
const FETCH_BYTES = 1024 * 1024;
/** The type in a control record's key, after two bytes of version. */
const COMMIT_MARKER = 1;

/** Compacted, because a consumer group's offsets would expire while the stream is stopped or idle. */
export const positionTopicShape = (replicationFactor: number): TopicShape => ({
  numPartitions: 1,
  replicationFactor,
  configEntries: [
    { name: 'cleanup.policy', value: 'compact' },
    { name: 'segment.bytes', value: String(16 * 1024 * 1024) },
  ],
});

export function positionBatch(partition: Partition, position: string): PartitionBatch {
  const value = encodeStored({ position });
  const message = { id: position, topic: partition.topic.name, key: '"position"', value, headers: null, table: '' };
  return batchOf(partition, [measure(message, 0)]);
}

async function fetchRange(cluster: Cluster, partition: Partition, from: number, end: number) {
  const leader = await cluster.broker(partition.leader);
  const records: FetchedRecord[] = [];
  for (let offset = from; offset < end; ) {
    const partitions = [{ partition: partition.number, fetchOffset: String(offset), maxBytes: FETCH_BYTES }];
    const topics = [{ topic: partition.topic.name, partitions }];
    const { responses } = await leader.fetch({ isolationLevel: READ_UNCOMMITTED, maxWaitTime: 0, topics });
    const fetched = responses[0]?.partitions[0]?.messages ?? [];
    const next = Number(fetched.at(-1)?.offset) + 1;
    if (!(next > offset)) throw new Error(`the topic ${partition.topic.name} cannot be read to its end`);
    for (const record of fetched) records.push(record);
    offset = next;
  }
  return records;
}

/** The partition has one writer at a time, so the marker after a record says whether it was committed. */
function lastCommitted(records: readonly FetchedRecord[]): FetchedRecord | undefined {
  return records.findLast((record, index) => {
    if (record.isControlRecord) return false;
    const next = records[index + 1];
    return !record.batchContext.inTransaction || (next?.isControlRecord && next.key?.readInt16BE(2) === COMMIT_MARKER);
  });
}

/** Reads back from the end. The caller has fenced older instances, so no transaction is open. */
export async function readPosition(cluster: Cluster, partition: Partition): Promise<string | null> {
  const start = await offsetOf(cluster, partition, EARLIEST);
  const end = await offsetOf(cluster, partition, LATEST);
  for (let window = FIRST_WINDOW; ; window *= 4) {
    const from = Math.max(start, end - window);
    const record = lastCommitted(await fetchRange(cluster, partition, from, end));
    if (record?.value) return decodeStored(record.value.toString(), `the topic ${partition.topic.name}`).position;
    if (record || from === start) return null;
  }
}
