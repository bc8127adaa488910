import type { Config } from '../config/schema.ts';
import { EXIT, HypertailError } from '../errors.ts';
import { AvroSerializer } from './avro/serializer.ts';
import { ClassicFormat } from './classic/classic-format.ts';
import { DebeziumFormat } from './debezium/debezium-format.ts';
import { Envelopes } from './debezium/envelopes.ts';
import { connectJson } from './debezium/schema.ts';
import { FlatRows } from './flat/flat-rows.ts';
import type { Format, FormatContext } from './format.ts';
import { stringify } from './json.ts';
import { Layouts } from './layout.ts';
import { jsonSerializer } from './serializer.ts';
import { withSizeLimit } from './size-limit.ts';

/** Throws when the keys that shape events contradict each other. It does no I/O. */
export async function createFormat(config: Config, context: FormatContext): Promise<Format> {
  const { sink } = config;
  const setup = { config, ...context, layouts: new Layouts(config, context) };
  const wrapping = sink.schemas ? 'schema' : 'none';
  if (sink.format !== 'classic') {
    const serializer =
      sink.encoding === 'avro' ? new AvroSerializer(sink.registry) : jsonSerializer(wrapping, connectJson);
    return withSizeLimit(new DebeziumFormat({ ...setup, serializer }, sink.format === 'flat' ? FlatRows : Envelopes));
  }
  if (sink.encoding === 'avro') {
    throw new HypertailError('sink.encoding is "avro", but the classic format’s schemas do not describe its payloads', {
      remedy: 'Set sink.format to "debezium" or "flat", or sink.encoding to "json".',
      exitCode: EXIT.configParse,
    });
  }
  const serializer = jsonSerializer<object>(context.sink?.classicPayloadOnly ? 'payload' : wrapping, stringify);
  return withSizeLimit(new ClassicFormat({ ...setup, serializer }));
}
