import { groupBy } from '../shared/group-by.ts';
import type { SinkError } from '../sink.ts';
import type { Cluster } from './cluster.ts';
import { patiently } from './errors.ts';
import type { Broker, TransactionIdentity } from './kafkajs.ts';
import type { KafkaSettings } from './options.ts';
import { Producer } from './producer.ts';
import type { PartitionBatch } from './rounds.ts';
import type { Partition } from './topics.ts';

const TRANSACTION_COORDINATOR = 1;

export async function findCoordinator(cluster: Cluster, transactionalId: string): Promise<Broker> {
  const request = { groupId: transactionalId, coordinatorType: TRANSACTION_COORDINATOR };
  const { coordinator } = await (await cluster.anyBroker()).findGroupCoordinator(request);
  return cluster.brokerAt(coordinator);
}

/** One epoch of a transactional id: a series of transactions, each begun by its first `send`. */
export class Transactions {
  readonly #cluster: Cluster;
  readonly #coordinator: Broker;
  readonly #identity: TransactionIdentity;
  readonly #producer: Producer;
  readonly #joined = new Set<Partition>();

  /** Fences older instances. The broker answers only after it has finished or aborted what they left open. */
  static takeOver(cluster: Cluster, settings: KafkaSettings, transactionalId: string): Promise<Transactions> {
    // Longer than a write may take, so that the broker's own time-out is never mistaken for being fenced.
    const transactionTimeout = settings.timeout * 2000;
    return patiently(async () => {
      const coordinator = await findCoordinator(cluster, transactionalId);
      const { producerId, producerEpoch } = await coordinator.initProducerId({ transactionalId, transactionTimeout });
      return new Transactions(cluster, settings, coordinator, { transactionalId, producerId, producerEpoch });
    });
  }

  private constructor(cluster: Cluster, settings: KafkaSettings, coordinator: Broker, identity: TransactionIdentity) {
    this.#cluster = cluster;
    this.#coordinator = coordinator;
    this.#identity = identity;
    this.#producer = new Producer(settings, identity);
  }

  send(batches: readonly PartitionBatch[]): Promise<SinkError | undefined> {
    return this.#producer.send(this.#cluster, batches, this.#join(batches.map(({ partition }) => partition)));
  }

  async end(outcome: 'commit' | 'abort'): Promise<void> {
    if (this.#joined.size === 0) return;
    this.#joined.clear();
    await this.#coordinator.endTxn({ ...this.#identity, transactionResult: outcome === 'commit' });
  }

  async #join(partitions: Partition[]): Promise<void> {
    const fresh = partitions.filter((partition) => !this.#joined.has(partition));
    if (fresh.length === 0) return;
    const topics = [...groupBy(fresh, ({ topic }) => topic.name)].map(([topic, group]) => ({
      topic,
      partitions: group.map(({ number }) => number),
    }));
    await patiently(() => this.#coordinator.addPartitionsToTxn({ ...this.#identity, topics }));
    for (const partition of fresh) this.#joined.add(partition);
  }
}
