// Each sink as a place for the compiled program to write to, from a real TimescaleDB.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { kafka, nats, proxy, redis, scratchFolder } from '../../rig/index.js';
import { destination } from '../../support/destinations.js';
import { applySetup, testDatabase, uniqueName } from '../../support/index.js';
import { merge } from '../../support/merge.js';
import { gateway, KEYS, kinesisEmulator, sqsEmulator } from './aws.js';
import { fileSinkSettings, readEventFile, readKafka, readNats, readRedis } from './readers.js';
import { eventsIn, webServer } from './receiver.js';

async function closedAfter(starting) {
  const server = await starting;
  onTestFinished(() => server.close());
  return server;
}

async function linkTo({ host, port }) {
  const link = await closedAfter(proxy(host, port));
  return { link, address: `${link.host}:${link.port}` };
}

export async function broker(type, server, options, settings) {
  const place = await destination(type, server, options);
  onTestFinished(() => place.remove());
  return { ...place, sink: merge(place.sink, { [type]: settings }) };
}

const TABLES = ['public.m', 'dead'];

/**
 * Each gives the `sink` section, and `read()` for all that is stored. With exactly-once there is a quick `count()`
 * too, and `link` is a proxy in front of the server. Kafka has none, as it tells clients its own address.
 */
export const PLACES = {
  async kafka(prefix, topics) {
    const server = await kafka();
    const { sink, count } = await broker('kafka', server, { prefix, tables: TABLES }, { timeout: 60 });
    return { sink, count, read: () => readKafka(server, topics) };
  },
  async nats(prefix) {
    const server = await nats();
    const { link, address: via } = await linkTo(server);
    const { sink, count } = await broker('nats', server, { prefix, tables: TABLES, via }, { timeout: 60 });
    return { sink, count, link, read: () => readNats({ servers: server.url }, prefix) };
  },
  async redis(prefix, topics) {
    const { host, port } = await redis();
    const { link, address: via } = await linkTo({ host, port });
    const settings = { timeouts: { read: 60 }, maxmessagesize: 1024 * 1024 };
    const { sink, count } = await broker('redis', { host, port }, { prefix, tables: TABLES, via }, settings);
    return { sink, count, link, read: () => readRedis({ host, port }, topics) };
  },
  async http() {
    const stored = [];
    function answer(request) {
      if (request.body.length > 1024 * 1024) return [413];
      stored.push(...eventsIn(request));
      return [204];
    }
    const { link, address } = await linkTo(await closedAfter(webServer(answer)));
    return { sink: { type: 'http', http: { url: `http://${address}` } }, link, read: () => stored };
  },
  async kinesis(name) {
    const emulator = await closedAfter(kinesisEmulator());
    const aws = { ...KEYS, endpoint: (await closedAfter(gateway(emulator))).url };
    return { sink: { type: 'kinesis', kinesis: { stream: { name }, aws } }, read: () => emulator.read(name) };
  },
  async sqs(name) {
    const emulator = await closedAfter(sqsEmulator());
    const aws = { ...KEYS, endpoint: (await closedAfter(gateway(emulator))).url };
    const queue = { url: await emulator.createQueue(name) };
    return { sink: { type: 'sqs', sqs: { queue, aws } }, read: () => emulator.read(name) };
  },
  async plugin() {
    const path = join(scratchFolder('events'), 'events.jsonl');
    const count = () => readFileSync(path, 'latin1').split('\n').length - 1;
    return { sink: fileSinkSettings(path), count, read: () => readEventFile(path) };
  },
};

/** The hypertable `m`, a place of the type, and the `config` that joins them. `extra` goes into its `sink`. */
export async function setUp(type, extra, existingRows = '') {
  const prefix = uniqueName();
  const [topic, deadTopic] = TABLES.map((table) => `${prefix}.${table}`);
  const [database, place] = await Promise.all([testDatabase('new'), PLACES[type]?.(prefix, [topic, deadTopic])]);
  await database.query(`CREATE TABLE m (ts timestamptz, n int, note text, PRIMARY KEY (ts, n));
    SELECT create_hypertable('m', by_range('ts', interval '1 day')); ${existingRows}`);
  const { plugins = [], ...sink } = merge(place?.sink, extra);
  const config = {
    postgresql: { connection: database.url, replicationslot: { name: prefix } },
    timescaledb: { hypertables: { includes: ['public.m'] } },
    topic: { prefix },
    plugins,
    sink,
  };
  await applySetup(config);
  return { ...place, database, config, topic, deadTopic };
}

/** Inserts the rows numbered `from` to `to`, five seconds apart. `note` is SQL. */
export const insertRows = (from, to, note = 'NULL') =>
  `INSERT INTO m SELECT '2024-01-01Z'::timestamptz + n * interval '5 s', n, ${note} FROM generate_series(${from}, ${to}) n`;

export const BARE_EVENTS = { format: 'debezium', schemas: false };

/** The row numbers in events of that shape. */
export const numbersOf = (messages) => messages.map(({ value }) => JSON.parse(value).after.n);
