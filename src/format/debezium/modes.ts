import type { Config } from '../../config/schema.ts';
import type { Codec } from '../codec.ts';
import type { Schema } from './schema.ts';

export type Modes = Config['sink']['debezium'];

export interface ConnectCodec extends Codec<Schema> {
  /** The JSON that stands for an unchanged TOAST value, where the type has room for a placeholder. */
  unchanged?: string | undefined;
}
