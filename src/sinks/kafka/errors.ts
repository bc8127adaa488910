import { setTimeout as sleep } from 'node:timers/promises';
import { type HypertailError, messageOf } from '../../errors.ts';
import { codeOf, connectionFailure, fatal, fenced } from '../shared/failures.ts';

/** https://kafka.apache.org/protocol#protocol_error_codes */
export const CODE = {
  none: 0,
  unknownTopic: 3,
  leaderNotAvailable: 5,
  notLeader: 6,
  messageTooLarge: 10,
  coordinatorLoading: 14,
  coordinatorNotAvailable: 15,
  notCoordinator: 16,
  invalidTopic: 17,
  batchLargerThanSegment: 18,
  topicAuthorization: 29,
  clusterAuthorization: 31,
  invalidTimestamp: 32,
  unsupportedMechanism: 33,
  illegalSaslState: 34,
  topicExists: 36,
  outOfOrderSequence: 45,
  duplicateSequence: 46,
  invalidProducerEpoch: 47,
  invalidTransactionTimeout: 50,
  concurrentTransactions: 51,
  transactionalIdAuthorization: 53,
  unknownProducer: 59,
  invalidRecord: 87,
  producerFenced: 90,
} as const;

const REMEDIES = new Map<unknown, string>([
  [CODE.invalidTopic, 'Choose another topic name. Kafka takes "." and "_" for the same character.'],
  [CODE.topicAuthorization, 'Grant the user Describe and Write on the topics, and Create to create them.'],
  [CODE.clusterAuthorization, 'Grant the user IdempotentWrite, or set sink.kafka.idempotent = false.'],
  [CODE.invalidTimestamp, 'Set this machine’s clock right.'],
  [CODE.unsupportedMechanism, 'Set sink.kafka.sasl.mechanism to one that the broker offers.'],
  [CODE.illegalSaslState, 'Use the broker’s SASL listener, or turn sink.kafka.sasl off.'],
  [CODE.invalidTransactionTimeout, 'Lower sink.kafka.timeout, or raise the broker’s transaction.max.timeout.ms.'],
  [CODE.transactionalIdAuthorization, 'Grant the user Describe and Write on the transactional id.'],
]);

/** States that a healthy cluster passes through, as when it elects a leader or finishes the last transaction. */
const PASSING = new Set<unknown>([
  CODE.unknownTopic,
  CODE.leaderNotAvailable,
  CODE.notLeader,
  CODE.coordinatorLoading,
  CODE.coordinatorNotAvailable,
  CODE.notCoordinator,
  CODE.concurrentTransactions,
]);

export const PATIENCE_MS = 10_000;
const MAX_PAUSE_MS = 200;

/** Repeats a request that writes no events for as long as the cluster answers "not yet". */
export async function patiently<T>(attempt: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + PATIENCE_MS;
  for (let pauseMs = 1; ; pauseMs = Math.min(pauseMs * 1.5, MAX_PAUSE_MS)) {
    try {
      return await attempt();
    } catch (error) {
      if (!PASSING.has(codeOf(error)) || performance.now() > deadline) throw error;
    }
    await sleep(pauseMs);
  }
}

/** kafkajs reports a connection lost during SASL as a failed login, and keeps only the text of the cause. */
const isRefusedLogin = (error: unknown) =>
  error instanceof Error &&
  error.name === 'KafkaJSSASLAuthenticationError' &&
  !/Closed connection|Connection (error|closed|timeout)|Not connected/.test(error.message);

export function kafkaFailure(error: unknown): HypertailError {
  const code = codeOf(error);
  if (code === CODE.invalidProducerEpoch || code === CODE.producerFenced) return fenced('Kafka');
  const remedy = isRefusedLogin(error) ? 'Check the user and password in sink.kafka.sasl.' : REMEDIES.get(code);
  if (remedy) return fatal(`Kafka refused: ${messageOf(error)}`, remedy, error);
  // A listener that wants TLS or a login just hangs up on a client without them.
  return connectionFailure('Kafka', 'sink.kafka', error, 'the address, TLS and SASL keys');
}
