import { type AttributionConfig, configError } from '../config.ts';
import type { OpenFeed } from './feed.ts';

/** Checks the broker's settings, and loads only that broker's client. */
export async function feedOpener({ sink, attribution }: AttributionConfig): Promise<OpenFeed> {
  if (sink.type === 'kafka') return (await import('./kafka.ts')).kafkaFeeds(sink.kafka, attribution.kafka);
  if (sink.type !== 'nats') {
    throw configError(`Attribution cannot read from the ${sink.type} sink`, 'Set sink.type to "kafka" or "nats".');
  }
  if (sink.nats.mode !== 'jetstream') {
    throw configError('Attribution needs a stream that stores the events', 'Set sink.nats.mode = "jetstream".');
  }
  return (await import('./nats.ts')).natsFeeds(sink.nats);
}
