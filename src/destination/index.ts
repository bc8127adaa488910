import type { Config } from '../config/schema.ts';
import { HypertailError } from '../errors.ts';
import { createFormat } from '../format/index.ts';
import type { Logger } from '../logger.ts';
import { createSink } from '../sinks/index.ts';
import { Counters } from './counters.ts';
import type { Destination } from './destination.ts';
import { Batcher } from './messages/batcher.ts';
import { Delivery } from './messages/delivery.ts';

export interface DestinationContext {
  /** The name of the source database. */
  database: string;
  slot: string;
  log: Logger;
  /** Set by `check`, which must create nothing on the server. */
  readOnly: boolean;
}

/** Every sink but stdout gives a call up long before this. */
const SINK_STUCK_MS = 15 * 60_000;

/** Makes the configured destination, which is not opened yet. Throws when its keys are wrong. */
export async function createDestination(config: Config, context: DestinationContext): Promise<Destination> {
  const { database, slot, readOnly } = context;
  const log = context.log.named('EventEmitter');
  const topicPrefix = config.topic.prefix;
  const format = await createFormat(config, { database, log });
  const sink = await createSink(config, { log, streamId: `${topicPrefix}-${slot}`, topicPrefix, readOnly });
  if (!config.postgresql.replicationslot.name && config.sink.delivery === 'exactly_once') {
    throw new HypertailError('Exactly-once delivery needs a slot that outlasts the process', {
      remedy: 'Set postgresql.replicationslot.name.',
    });
  }
  const delivery = new Delivery(sink, config.sink, log);
  const counters = new Counters();
  const { type } = config.sink;
  return {
    get status() {
      const { events, transactions, largestTransaction } = counters;
      const isStuck = type !== 'stdout' && delivery.silentMs > SINK_STUCK_MS;
      return { sink: { type, ...delivery.counts }, isStuck, events, transactions, largestTransaction };
    },
    open: (signal) => delivery.open(signal),
    validate: (tables) => format.validate(tables),
    resume: (signal) => delivery.resume(signal),
    createWriter: (options) => new Batcher({ ...options, format, delivery, counters }),
    onLatency(listener) {
      delivery.onLatency = listener;
    },
    close: () => delivery.close(),
  };
}
