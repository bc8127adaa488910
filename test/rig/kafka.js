import { randomBytes } from 'node:crypto';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { certificates } from './certificates.js';
import { hasDocker, imagePrograms } from './docker.js';
import { java, mavenClasspath, SMALL_JVM } from './java.js';
import { freePort, LOOPBACK } from './ports.js';
import { run, scratchFolder, startDaemon } from './processes.js';
import { sharedServer } from './shared.js';

export const KAFKA_VERSION = '4.1.1';

const DEFAULT_SETTINGS = {
  'process.roles': 'broker,controller',
  'node.id': 1,
  'controller.listener.names': 'CONTROLLER',
  'inter.broker.listener.name': 'INTERNAL',
  'auto.create.topics.enable': true,
  'group.initial.rebalance.delay.ms': 0,
  'group.min.session.timeout.ms': 1000,
  'offsets.topic.replication.factor': 1,
  'offsets.topic.num.partitions': 1,
  'transaction.state.log.replication.factor': 1,
  'transaction.state.log.min.isr': 1,
  'transaction.state.log.num.partitions': 1,
  'log.cleaner.dedupe.buffer.size': 8 << 20,
  'log.index.size.max.bytes': 1 << 20,
  // A killed broker may register again only once its last session has run out.
  'broker.heartbeat.interval.ms': 250,
  'broker.session.timeout.ms': 6000,
  'server.max.startup.time.ms': 240_000,
};

/** The `java` that runs Kafka, and its class path. */
export async function kafkaRuntime() {
  if (hasDocker()) {
    return [join(await imagePrograms(`apache/kafka:${KAFKA_VERSION}`, ['java']), 'java'), '/opt/kafka/libs/*'];
  }
  const jars = [`org.apache.kafka:kafka_2.13:${KAFKA_VERSION}`, 'org.slf4j:slf4j-simple:1.7.36'];
  return [await java(), await mavenClasspath(jars)];
}

async function tlsSettings(folder) {
  const { ca, cert, key } = await certificates();
  const keystore = join(folder, 'keystore.pem');
  await writeFile(keystore, [await readFile(key), await readFile(cert)]);
  return {
    'ssl.keystore.type': 'PEM',
    'ssl.keystore.location': keystore,
    'ssl.truststore.type': 'PEM',
    'ssl.truststore.location': ca,
  };
}

function saslSettings(listener, users) {
  const passwords = Object.entries(users).map(([user, password]) => `user_${user}="${password}"`);
  const modules = 'org.apache.kafka.common.security';
  const scram = `${modules}.scram.ScramLoginModule required;`;
  const prefix = `listener.name.${listener.toLowerCase()}`;
  return {
    [`${prefix}.sasl.enabled.mechanisms`]: 'PLAIN,SCRAM-SHA-256,SCRAM-SHA-512',
    [`${prefix}.plain.sasl.jaas.config`]: `${modules}.plain.PlainLoginModule required ${passwords.join(' ')};`,
    [`${prefix}.scram-sha-256.sasl.jaas.config`]: scram,
    [`${prefix}.scram-sha-512.sasl.jaas.config`]: scram,
  };
}

/** The settings for each of `protocols`, a map from a listener's name to its protocol, and the ports chosen. */
async function listen(protocols, { folder, users, advertise }) {
  const ports = {};
  const settings = {};
  const [bound, advertised] = [[], []];
  for (const [name, protocol] of Object.entries(protocols)) {
    ports[name] = await freePort();
    bound.push(`${name}://${LOOPBACK}:${ports[name]}`);
    advertised.push(`${name}://${LOOPBACK}:${(await advertise?.[name]?.(ports[name])) ?? ports[name]}`);
    if (protocol.endsWith('SSL')) Object.assign(settings, await tlsSettings(folder));
    if (protocol.startsWith('SASL')) Object.assign(settings, saslSettings(name, users));
  }
  Object.assign(settings, {
    listeners: bound,
    'advertised.listeners': advertised,
    'listener.security.protocol.map': Object.entries(protocols).map((pair) => pair.join(':')),
    'controller.quorum.voters': `1@${LOOPBACK}:${ports.CONTROLLER}`,
  });
  return { ports, settings };
}

async function startKafka(options = {}) {
  const { settings, listeners, users = {}, advertise } = options;
  const { jvm = [...SMALL_JVM, '-Xmx512m'], clusterId = randomBytes(16).toString('base64url') } = options;
  const [file, classpath] = await kafkaRuntime();
  const folder = scratchFolder('kafka');
  const protocols = { INTERNAL: 'PLAINTEXT', CONTROLLER: 'PLAINTEXT', ...listeners };
  const network = await listen(protocols, { folder, users, advertise });
  const all = { ...DEFAULT_SETTINGS, 'log.dirs': join(folder, 'data'), ...network.settings, ...settings };
  const properties = join(folder, 'server.properties');
  await writeFile(
    properties,
    Object.entries(all).map(([name, value]) => `${name}=${value}\n`),
  );

  const flags = [...jvm, '-Dlog4j2.level=INFO', '-Djava.net.preferIPv4Stack=true', '-cp', classpath];
  const scram = Object.entries(users).flatMap(([user, password]) =>
    [256, 512].flatMap((bits) => ['--add-scram', `SCRAM-SHA-${bits}=[name=${user},password=${password}]`]),
  );
  const format = ['format', `--cluster-id=${clusterId}`, '--config', properties, ...scram];
  await run(file, [...flags, 'kafka.tools.StorageTool', ...format]);
  const daemon = await startDaemon({
    file,
    args: [...flags, 'kafka.Kafka', properties],
    folder,
    isReady: (log) => log.includes('Kafka Server started'),
  });
  return { ...daemon, brokers: [`${LOOPBACK}:${network.ports.INTERNAL}`], ports: network.ports, clusterId };
}

const startShared = async () => ({ brokers: (await startKafka()).brokers });

export const sharedKafka = ['kafka', startShared];

/** An Apache Kafka of one process: the run's shared one, or with `dedicated` one of the caller's own. */
export async function kafka(options = {}) {
  if (options.dedicated) return startKafka(options);
  const named = process.env.TEST_KAFKA_BROKERS;
  return named ? { brokers: named.split(',') } : sharedServer(...sharedKafka);
}
