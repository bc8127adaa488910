import { z } from 'zod';
import { list, section } from './fields.ts';
import { eventKeys, topic } from './sections/format.ts';
import { deliveryKeys } from './sections/sinks.ts';
import { postgresql, statestorage, timescaledb } from './sections/source.ts';

export const configSchema = z.object({
  postgresql,
  timescaledb,
  topic,
  statestorage,
  sink: section({ ...deliveryKeys, ...eventKeys }),
  plugins: list('Paths of modules that add sinks.'),
});

export type Config = z.infer<typeof configSchema>;
