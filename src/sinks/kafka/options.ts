import kafkajs, { type KafkaConfig, type SASLOptions } from 'kafkajs';
import type { Config } from '../../config/schema.ts';
import { fatal } from '../shared/failures.ts';
import { tlsOptions, wantsTls } from '../shared/tls.ts';
import { snappyCodec } from './snappy.ts';
import './kafkajs.ts';

export type KafkaSettings = Config['sink']['kafka'];

const MECHANISMS = ['plain', 'scram-sha-256', 'scram-sha-512'] as const;
const MAX_CONNECT_MS = 10_000;

// So that a consumer made from these options can read whatever the sink writes.
kafkajs.CompressionCodecs[kafkajs.CompressionTypes.Snappy] = () => snappyCodec;

function saslOptions({ mechanism, user, password }: KafkaSettings['sasl']): SASLOptions {
  const known = MECHANISMS.find((name) => name === (mechanism || 'plain').toLowerCase());
  if (!known) {
    throw fatal(
      `the SASL mechanism ${JSON.stringify(mechanism)} is not supported`,
      'Set sink.kafka.sasl.mechanism to PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.',
    );
  }
  return { mechanism: known, username: user, password } as SASLOptions;
}

/** How to reach the brokers, for `new Kafka(…)`. */
export function kafkaOptions(settings: KafkaSettings): KafkaConfig & { brokers: string[] } {
  const brokers = settings.brokers.flatMap((entry) => entry.split(',')).map((broker) => broker.trim());
  if (brokers.length === 0) throw fatal('sink.kafka.brokers is empty', 'Name at least one broker, as host:port.');
  return {
    brokers,
    clientId: settings.clientid,
    ssl: wantsTls(settings.tls) && tlsOptions(settings.tls, 'sink.kafka'),
    sasl: settings.sasl.enabled ? saslOptions(settings.sasl) : undefined,
    connectionTimeout: Math.min(settings.timeout * 1000, MAX_CONNECT_MS),
    requestTimeout: settings.timeout * 1000,
    // kafkajs logs to standard output, which belongs to events and results.
    logLevel: kafkajs.logLevel.NOTHING,
  };
}
