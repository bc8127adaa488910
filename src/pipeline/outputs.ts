import { HypertailError } from '../errors.ts';
import type { Format } from '../format/format.ts';
import { createFormat } from '../format/index.ts';
import { createSink } from '../sinks/index.ts';
import type { Outgoing, Sink } from '../sinks/sink.ts';
import type { Setting } from './setting.ts';

/** Makes the format and the sink, which is not opened yet. Throws when their keys are wrong. */
export async function createOutputs(
  setting: Setting,
  readOnly: boolean,
): Promise<{ format: Format; sink: Sink<Outgoing> }> {
  const { config, database, slot, temporary } = setting;
  const log = setting.log.named('EventEmitter');
  const topicPrefix = config.topic.prefix;
  const format = await createFormat(config, { database, log });
  const sink = await createSink(config, { log, streamId: `${topicPrefix}-${slot}`, topicPrefix, readOnly });
  if (temporary && config.sink.delivery === 'exactly_once') {
    throw new HypertailError('Exactly-once delivery needs a slot that outlasts the process', {
      remedy: 'Set postgresql.replicationslot.name.',
    });
  }
  return { format, sink };
}
