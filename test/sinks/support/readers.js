// Reads back what a sink stored, as { id, topic, key, value, headers } and what else the broker has.
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import { connect } from 'nats';
import { debianTool, run } from '../../rig/index.js';

export const ID = 'hypertail-id';

function fromPairs(flat) {
  return Object.fromEntries(flat.flatMap((name, at) => (at % 2 ? [] : [[name, flat[at + 1]]])));
}

export async function kcat({ brokers }, args, input) {
  return run(await debianTool('kcat'), ['-q', '-b', brokers.join(), ...args], { input });
}

/** Committed records, by librdkafka, which also checks each batch's CRC. */
export async function readKafka(server, topics, isolation = 'read_committed') {
  const flags = ['check.crcs=true', `isolation.level=${isolation}`, 'fetch.wait.max.ms=10'].flatMap((s) => ['-X', s]);
  const outputs = await Promise.all(topics.map((topic) => kcat(server, ['-C', '-e', '-J', '-t', topic, ...flags])));
  const lines = outputs.join('').split('\n').filter(Boolean);
  return lines.map((line) => {
    const { topic, partition, key, payload, headers = [], ts } = JSON.parse(line);
    const { [ID]: id, ...others } = fromPairs(headers);
    return { id, topic, partition, key, value: payload, headers: others, ts };
  });
}

export async function withNats(options, use, timeoutMs = 30_000) {
  const client = await connect({ reconnect: false, ...options });
  try {
    return await use(client, await client.jetstreamManager({ checkAPI: false, timeout: timeoutMs }));
  } finally {
    await client.close();
  }
}

export function fromNats(message) {
  const headers = Object.fromEntries([...message.headers].map(([name, [value]]) => [name, value]));
  return { id: headers[ID], topic: message.subject, key: headers.key, value: message.string(), headers };
}

/** Asks the stream's leader for each message. */
async function readFromLeader(streams, stream, { first_seq: first, last_seq: last }) {
  const messages = [];
  for (let from = first; from <= last; from += 256) {
    const sequences = Array.from({ length: Math.min(256, last - from + 1) }, (_, offset) => from + offset);
    for (const stored of await Promise.all(sequences.map((seq) => streams.getMessage(stream, { seq })))) {
      messages.push(fromNats({ subject: stored.subject, headers: stored.header, string: () => stored.string() }));
    }
  }
  return messages;
}

export function readNats(options, stream) {
  return withNats(options, async (client, { streams }) => {
    const messages = [];
    const { config, state } = await streams.info(stream);
    if (state.messages === 0) return messages;
    // An ordered consumer lives on any one replica, and reports nothing pending at the end of what that replica has.
    if (config.num_replicas > 1) return readFromLeader(streams, stream, state);
    for await (const message of await (await client.jetstream().consumers.get(stream)).consume()) {
      messages.push(fromNats(message));
      if (message.info.pending === 0) break;
    }
    return messages;
  });
}

export async function withRedis(options, use) {
  const client = new Redis({ maxLoadingRetryTime: 50, ...options });
  try {
    return await use(client);
  } finally {
    client.disconnect();
  }
}

export function readRedis(options, topics) {
  return withRedis(options, async (client) => {
    const streams = await Promise.all(topics.map((topic) => client.xrange(topic, '-', '+')));
    return streams.flatMap((entries, at) =>
      entries.map(([, flat]) => {
        const fields = fromPairs(flat);
        return { id: fields[ID], topic: topics[at], key: fields.key, value: fields.envelope, fields };
      }),
    );
  });
}

/** For the plugin in examples/. */
export const fileSinkSettings = (path) => ({
  type: 'file',
  plugins: [fileURLToPath(new URL('../../../examples/file-sink.js', import.meta.url))],
  plugin: { options: [`path=${path}`] },
});

export function readEventFile(path) {
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n').slice(0, -1) : [];
  return lines.map((line) => {
    const { id, topic, key, value } = JSON.parse(line);
    return { id, topic, key: JSON.stringify(key), value: JSON.stringify(value) };
  });
}
