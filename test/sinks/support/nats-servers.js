import { nanos } from 'nats';
import { withNats } from './readers.js';

/** Makes the stream `prefix` for that topic prefix. `windowMs` is its duplicate window. */
export function addStream(options, prefix, { windowMs = 120_000, ...config } = {}) {
  const stream = { name: prefix, subjects: [`${prefix}.>`], duplicate_window: nanos(windowMs), ...config };
  return withNats(options, (_, { streams }) => streams.add(stream));
}
