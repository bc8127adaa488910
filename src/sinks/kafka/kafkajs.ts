/**
 * The parts of kafkajs below its public API. Its producer encodes records too slowly, retries on its own and cannot
 * be interrupted, so the sink uses only its connections and requests. package.json pins the version that this fits.
 */
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import type { KafkaConfig, Logger, PartitionMetadata } from 'kafkajs';

export interface ProducerIdentity {
  producerId: string;
  producerEpoch: number;
}

export type TransactionIdentity = ProducerIdentity & { transactionalId: string };

export interface Metadata {
  brokers: { nodeId: number; host: string; port: number }[];
  controllerId: number;
  topicMetadata: { topic: string; topicErrorCode: number; partitionMetadata: PartitionMetadata[] }[];
}

export interface NewTopic {
  topic: string;
  numPartitions: number;
  replicationFactor: number;
  configEntries: { name: string; value: string }[];
}

export interface FetchedRecord {
  offset: string;
  key: Buffer | null;
  value: Buffer | null;
  isControlRecord: boolean;
  batchContext: { inTransaction: boolean };
}

type ByTopic<T> = { topic: string; partitions: T[] }[];

export interface Exchange<T> {
  request: { apiKey: number; apiVersion: number; apiName: string; encode(): Promise<unknown> };
  response: { decode(payload: Buffer): Promise<T>; parse(decoded: T): Promise<T> };
}

interface Connection {
  clientId: string;
  socket: Socket;
  requestQueue: RequestQueue;
  authenticate(): Promise<void>;
  failIfNotConnected(): void;
  nextCorrelationId(): number;
}

export interface ConnectionPool {
  getConnection(): Promise<Connection>;
  send<T>(exchange: Exchange<T>): Promise<T>;
}

export interface Broker {
  connectionPool: ConnectionPool;
  isConnected(): boolean;
  connect(): Promise<void>;
  lookupRequest<A, T>(apiKey: number, definition: RequestDefinition<A, T>): (args: A) => Exchange<T>;
  createTopics(request: { topics: NewTopic[]; timeout: number }): Promise<unknown>;
  findGroupCoordinator(request: {
    groupId: string;
    coordinatorType: number;
  }): Promise<{ coordinator: { host: string; port: number } }>;
  initProducerId(request: { transactionalId?: string; transactionTimeout: number }): Promise<ProducerIdentity>;
  addPartitionsToTxn(request: TransactionIdentity & { topics: ByTopic<number> }): Promise<unknown>;
  endTxn(request: TransactionIdentity & { transactionResult: boolean }): Promise<unknown>;
  listOffsets(request: {
    isolationLevel: number;
    topics: ByTopic<{ partition: number; timestamp: number }>;
  }): Promise<{ responses: ByTopic<{ offset: string }> }>;
  fetch(request: {
    isolationLevel: number;
    maxWaitTime: number;
    topics: ByTopic<{ partition: number; fetchOffset: string; maxBytes: number }>;
  }): Promise<{ responses: { partitions: { messages: FetchedRecord[] }[] }[] }>;
}

interface RequestDefinition<A, T> {
  protocol(options: { version: number }): (args: A) => Exchange<T>;
}

export interface ProduceResponse {
  clientSideThrottleTime?: number;
  topics: { topicName: string; partitions: { partition: number; errorCode: number }[] }[];
}

interface Encoder {
  writeInt16(value: number): Encoder;
  writeInt32(value: number): Encoder;
  writeString(value: string | null): Encoder;
  readonly buffer: Buffer;
}

interface RequestQueue {
  pending: unknown[];
  push(request: { entry: object; expectResponse: true; sendRequest(): void }): void;
  maybeThrottle(ms: number | undefined): void;
  scheduleCheckPendingRequests(this: RequestQueue): void;
}

const require = createRequire(import.meta.url);
const internal = <T>(path: string): T => require(`kafkajs/src/${path}`);

type PoolOptions = Omit<KafkaConfig, 'brokers'> & { host: string; port: number; logger: Logger };

export const Broker = internal<new (options: { connectionPool: ConnectionPool; logger: Logger }) => Broker>('broker');
export const ConnectionPool = internal<new (options: PoolOptions) => ConnectionPool>('network/connectionPool');
export const Encoder = internal<new () => Encoder>('protocol/encoder');
export const defaultSocketFactory = internal<() => NonNullable<KafkaConfig['socketFactory']>>('network/socketFactory');
export const apiKeys = internal<Record<'Produce' | 'Metadata', number>>('protocol/requests/apiKeys');
export const { createErrorFromCode } = internal<{ createErrorFromCode(code: number): Error }>('protocol/error');
export const { requests } = internal<{
  requests: {
    Produce: RequestDefinition<object, ProduceResponse>;
    Metadata: RequestDefinition<{ topics: string[]; allowAutoTopicCreation: boolean }, Metadata>;
  };
}>('protocol/requests');

// kafkajs re-arms this timer with a negative delay even when no request waits: a busy loop on every idle connection.
// Whatever makes a request wait arms it again. This fixes every kafkajs client in the process.
const queue = internal<{ prototype: RequestQueue }>('network/requestQueue').prototype;
const scheduleCheck = queue.scheduleCheckPendingRequests;
queue.scheduleCheckPendingRequests = function () {
  if (this.pending.length > 0) scheduleCheck.call(this);
};

/** Makes an exchange return its error codes, where kafkajs throws the first and forgets whom it concerned. */
export const keepingErrors = <T>({ request, response }: Exchange<T>): Exchange<T> => ({
  request,
  response: { decode: response.decode, parse: async (decoded) => decoded },
});

/** Sends a request whose body is ready in parts, where `send` would copy it twice. Error codes are left in the answer. */
export async function sendParts(broker: Broker, { request, response }: Exchange<ProduceResponse>, parts: Buffer[]) {
  const connection = await broker.connectionPool.getConnection();
  await connection.authenticate();
  connection.failIfNotConnected();
  const { socket, requestQueue, clientId } = connection;
  const correlationId = connection.nextCorrelationId();
  const start = new Encoder().writeInt32(0).writeInt16(request.apiKey).writeInt16(request.apiVersion);
  const header = start.writeInt32(correlationId).writeString(clientId).buffer;
  header.writeInt32BE(parts.reduce((sum, { length }) => sum + length, header.length - 4));
  function sendRequest() {
    socket.cork();
    for (const part of [header, ...parts]) socket.write(part);
    socket.uncork();
  }
  const { payload } = await new Promise<{ payload: Buffer }>((resolve, reject) => {
    requestQueue.push({ entry: { ...request, correlationId, resolve, reject }, expectResponse: true, sendRequest });
  });
  const answer = await response.decode(payload);
  requestQueue.maybeThrottle(answer.clientSideThrottleTime);
  return answer;
}
