import type { Config } from '../config/schema.ts';
import type { Logger } from '../logger.ts';
import { ClassicFormat } from './classic/classic-format.ts';
import type { Format } from './format.ts';
import { Layouts } from './layout.ts';
import { jsonSerializer } from './serializer.ts';

export async function createFormat(config: Config, context: { database: string; log: Logger }): Promise<Format> {
  const { sink } = config;
  const setup = { config, ...context, layouts: new Layouts(config, context.log) };
  const wrapping = sink.schemas ? 'schema' : 'none';
  return new ClassicFormat({ ...setup, serializer: jsonSerializer(sink.type === 'stdout' ? 'payload' : wrapping) });
}
