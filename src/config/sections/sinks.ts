import { choice, section, text } from '../fields.ts';

/** The keys of `sink` that say where events go and how. */
export const deliveryKeys = {
  type: text('stdout, kafka, nats, redis, http, kinesis, sqs, or the name of a plugin’s sink.', 'stdout'),
  delivery: choice(
    'Whether an event may arrive again after a fault.',
    ['at_least_once', 'exactly_once'],
    'at_least_once',
  ),
  deadletter: section({
    topic: text('Where an event goes that the sink will never take. With none, the stream stops.'),
  }),
};
