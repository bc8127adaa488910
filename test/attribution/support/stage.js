import { onTestFinished } from 'vitest';
import { postgres, uniqueName } from '../../rig/index.js';
import { publisher } from './brokers.js';
import { changesOf, eventsOf } from './changes.js';
import { defaultColumns } from './schemas.js';
import { startAttribution } from './service.js';

/** Short, so that a killed consumer's partitions move soon. */
export const KAFKA_SETTINGS = { sessiontimeout: 2 };

/** A database and a broker's topics for services to run on, without a streamer. `close` removes it all. */
export async function openStage({ type = 'nats', format = 'debezium', schema = defaultColumns(), create = true } = {}) {
  const prefix = uniqueName();
  const database = await (await postgres('old')).createDatabase();
  const broker = await publisher(type, prefix, schema.tables);
  if (create) await broker.create();
  const services = [];
  let lsn = 1n << 60n;
  let commitMs = Date.UTC(2025, 5);

  const configWith = (settings, sink) => ({
    topic: { prefix },
    sink: { ...broker.sink, format, ...sink },
    attribution: { ...schema.settings, database: database.url, kafka: KAFKA_SETTINGS, ...settings },
  });

  async function start(settings, sink) {
    const service = await startAttribution(configWith(settings, sink));
    services.push(service);
    return service;
  }

  /** The next changes of the source. */
  function changes(steps) {
    lsn += 1n << 20n;
    return changesOf(schema, steps, lsn);
  }

  /** Publishes a change that commits after all the others and touches no span, and waits until it is complete. */
  async function settle(service, more) {
    const [table] = schema.tables;
    const nothing = { op: 'insert', table: { ...table, name: 'other' }, after: {}, lsn };
    commitMs += 1000;
    await broker.publish(eventsOf([nothing], format, commitMs).map((event) => ({ ...event, table, ...more })));
    await service.completeUntil(commitMs);
  }

  const publish = (steps) => broker.publish(eventsOf(changes(steps), format));

  async function close() {
    await Promise.all(services.map((service) => service.kill()));
    await broker.remove();
    await Promise.all([broker.close(), database.drop()]);
  }

  async function apply(service, steps) {
    await publish(steps);
    await settle(service);
  }

  return { prefix, database, broker, schema, configWith, start, changes, publish, settle, apply, close };
}

/** A stage that is closed after the test. */
export async function testStage(options) {
  const stage = await openStage(options);
  onTestFinished(stage.close, 60_000);
  return stage;
}
