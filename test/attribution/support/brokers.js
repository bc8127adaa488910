// Publishes events as the streamer would, but in any order. A publisher has:
//   sink       the `sink` section that names the broker
//   create()   makes the topics
//   publish()  stores messages of changes.js
//   trim()     discards all that is stored, as the broker's retention would
//   remove()   deletes the topics
//   close()
import kafkajs from 'kafkajs';
import { connect, headers } from 'nats';
import { slices } from '../../../src/attribution/model/collections.ts';
import { kafka, nats, waitFor } from '../../rig/index.js';

const ID_HEADER = 'hypertail-id';

const topicOf = (prefix, { schema, name }) => `${prefix}.${schema}.${name}`;

async function kafkaPublisher(prefix, tables) {
  const { brokers } = await kafka();
  const client = new kafkajs.Kafka({ brokers, logLevel: kafkajs.logLevel.NOTHING });
  const admin = client.admin();
  const producer = client.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner });
  await Promise.all([admin.connect(), producer.connect()]);
  const topics = tables.map((table) => topicOf(prefix, table));
  return {
    admin,
    sink: { type: 'kafka', kafka: { brokers } },
    async create() {
      await admin.createTopics({ waitForLeaders: false, topics: topics.map((topic) => ({ topic, numPartitions: 4 })) });
      for (const topic of topics) await waitFor(() => admin.fetchTopicOffsets(topic));
    },
    async publish(events) {
      for (const table of new Set(events.map((event) => event.table))) {
        const messages = events
          .filter((event) => event.table === table)
          .map(({ id, key, value, partition }) => ({ key, value, partition, headers: id ? { [ID_HEADER]: id } : {} }));
        for (const some of slices(messages, 200))
          await producer.send({ topic: topicOf(prefix, table), messages: some });
      }
    },
    async trim() {
      for (const topic of topics) {
        await admin.deleteTopicRecords({ topic, partitions: await admin.fetchTopicOffsets(topic) });
      }
    },
    remove: () => admin.deleteTopics({ topics }),
    close: () => Promise.all([admin.disconnect(), producer.disconnect()]),
  };
}

async function natsPublisher(prefix) {
  const { url } = await nats();
  const client = await connect({ servers: url, timeout: 60_000 });
  const { streams } = await client.jetstreamManager({ timeout: 60_000 });
  const jetstream = client.jetstream({ timeout: 60_000 });
  function send({ id, table, topic = topicOf(prefix, table), value }) {
    const header = headers();
    if (id) header.set(ID_HEADER, id);
    return jetstream.publish(topic, value ?? '', { headers: header });
  }
  return {
    sink: { type: 'nats', nats: { address: url } },
    create: () => streams.add({ name: prefix, subjects: [`${prefix}.>`] }),
    async publish(events) {
      for (const some of slices(events, 500)) await Promise.all(some.map(send));
    },
    trim: () => streams.purge(prefix),
    remove: () => streams.delete(prefix),
    close: () => client.close(),
  };
}

export const publisher = (type, prefix, tables) =>
  ({ kafka: kafkaPublisher, nats: natsPublisher })[type](prefix, tables);
