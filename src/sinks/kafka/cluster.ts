import type { Socket } from 'node:net';
import kafkajs from 'kafkajs';
import { opened } from '../shared/failures.ts';
import { parseAddress } from '../shared/settings.ts';
import { CODE } from './errors.ts';
import {
  apiKeys,
  Broker,
  ConnectionPool,
  createErrorFromCode,
  defaultSocketFactory,
  keepingErrors,
  type Metadata,
  requests,
} from './kafkajs.ts';
import { type KafkaSettings, kafkaOptions } from './options.ts';

const DEFAULT_PORT = 9092;
/** One huge event must not hold its memory for ever. */
const KEPT_BYTES = 8 * 1024 * 1024;

interface Address {
  host: string;
  port: number;
}

/** The connections of one opening of the sink. */
export class Cluster {
  readonly #options: ReturnType<typeof kafkaOptions>;
  readonly #sockets = new Set<Socket>();
  readonly #brokers = new Map<string, Broker>();
  readonly #nodes = new Map<number, Address>();
  #seed: Address | undefined;
  #memory = Buffer.alloc(0);
  #closed = false;

  constructor(settings: KafkaSettings) {
    this.#options = kafkaOptions(settings);
  }

  /** Tries all seeds at once, so that a dead one costs no time. */
  async connect(): Promise<void> {
    const seeds = this.#options.brokers.map((broker) => parseAddress(broker, DEFAULT_PORT, 'sink.kafka.brokers'));
    this.#seed = await Promise.any(seeds.map((seed) => this.brokerAt(seed).then(() => seed))).catch(
      ({ errors }: AggregateError) => Promise.reject(errors.find((error) => error.retriable === false) ?? errors[0]),
    );
  }

  anyBroker(): Promise<Broker> {
    return this.brokerAt(opened(this.#seed));
  }

  async broker(nodeId: number): Promise<Broker> {
    const address = this.#nodes.get(nodeId);
    if (!address) throw createErrorFromCode(CODE.leaderNotAvailable);
    return this.brokerAt(address);
  }

  async brokerAt({ host, port }: Address): Promise<Broker> {
    if (this.#closed) throw new Error('the connection is closed');
    const name = `${host}:${port}`;
    const broker = this.#brokers.get(name) ?? this.#newBroker({ host, port });
    this.#brokers.set(name, broker);
    if (!broker.isConnected()) await broker.connect();
    return broker;
  }

  async metadata(topics: string[], allowAutoTopicCreation: boolean): Promise<Metadata> {
    const broker = await this.anyBroker();
    const exchange = broker.lookupRequest(apiKeys.Metadata, requests.Metadata)({ topics, allowAutoTopicCreation });
    const metadata = await broker.connectionPool.send(keepingErrors(exchange));
    for (const node of metadata.brokers) this.#nodes.set(node.nodeId, node);
    return metadata;
  }

  /** Buffers of these sizes, valid until the next call. Fresh memory would cost more than filling it does. */
  rooms(sizes: number[]): Buffer[] {
    const total = sizes.reduce((sum, size) => sum + size, 0);
    const memory = total > this.#memory.length ? Buffer.allocUnsafe(Math.ceil(total * 1.25)) : this.#memory;
    if (memory.length <= KEPT_BYTES) this.#memory = memory;
    let end = 0;
    return sizes.map((size) => {
      end += size;
      return memory.subarray(end - size, end);
    });
  }

  /** Fails whatever is in flight. kafkajs's own disconnect would wait for a silent broker to answer. */
  close(): void {
    this.#closed = true;
    for (const socket of this.#sockets) socket.destroy(new Error('the connection is closed'));
  }

  #newBroker(address: Address): Broker {
    const logger = new kafkajs.Kafka(this.#options).logger();
    const connectionPool = new ConnectionPool({
      ...this.#options,
      ...address,
      logger,
      // The sink has its own time limit, which needs no timer while it is idle.
      enforceRequestTimeout: false,
      socketFactory: (options) => {
        if (this.#closed) throw new Error('the connection is closed');
        const socket = defaultSocketFactory()(options).setNoDelay(true);
        this.#sockets.add(socket);
        return socket.once('close', () => this.#sockets.delete(socket));
      },
    });
    return new Broker({ connectionPool, logger });
  }
}
