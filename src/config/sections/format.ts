import { choice, flag, integer, optionalFlag, section, text } from '../fields.ts';

export const topic = section({
  prefix: text('The start of every topic name.', 'timescaledb'),
  namingstrategy: section({ type: choice('How topics are named.', ['debezium'], 'debezium') }),
});

/** The keys of `sink` that shape events. */
export const eventKeys = {
  format: choice('The shape of the events.', ['classic', 'debezium'], 'classic'),
  schemas: flag('Wrap each key and value with its schema.', true),
  tombstone: optionalFlag('Follow each delete with a tombstone. Off in the classic format, on in Debezium’s.'),
  heartbeat: section({ interval: integer('Milliseconds between heartbeat events; 0 sends none.', 0) }),
};
