import type { ByteWriter } from '../../bytes/writer.ts';
import type { Outgoing } from '../../change/message.ts';
import { quote } from '../json.ts';
import { once } from '../memo.ts';
import type { Setup } from '../setup.ts';
import { INT64, named, type Schema, STRING, struct } from './schema.ts';

const KEY = named(struct({ serverName: STRING }), 'io.debezium.connector.common.ServerNameKey');
const VALUE = named(struct({ ts_ms: INT64 }), 'io.debezium.connector.common.Heartbeat');

export function heartbeats({ config, layouts, serializer }: Setup<Schema>) {
  return once(() => {
    const topic = layouts.topics.heartbeats;
    const writeKey = serializer.writer(KEY, { topic, role: 'key' });
    const writeValue = serializer.writer(VALUE, { topic, role: 'value' });
    return (id: string, json: ByteWriter): Outgoing => ({
      id,
      topic,
      key: writeKey(`{"serverName":${quote(config.topic.prefix)}}`, json),
      value: writeValue(`{"ts_ms":${Date.now()}}`, json),
      headers: null,
      table: '',
      partition: 0,
    });
  });
}
