// Streams with three replicas. src/sinks/nats/ordering.ts says how a publisher can damage one.
import { setTimeout as sleep } from 'node:timers/promises';
import { headers } from 'nats';
import { afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { digest } from '../../src/sinks/shared/names.ts';
import { hasNats, uniqueName, waitFor } from '../rig/index.js';
import { addStream, natsCluster } from './support/nats-servers.js';
import { readNats, withNats } from './support/readers.js';
import { deliver, events, failureOf, idsOf, makeSink, never, padded, positionAt } from './support/sinks.js';
import { tap } from './support/tap.js';

/** The shortest that the server allows. */
const WINDOW_MS = 100;
const DELIVERIES = ['at_least_once', 'exactly_once'];
/** The user `publisher` may not look up streams. */
const USERS = `no_auth_user: admin
  authorization { users = [
    { user: admin, password: sesame }
    { user: publisher, password: sesame, permissions: { publish: { deny: ["$JS.API.>"] } } }
  ] }`;

let servers, admin, streamDefaults;
const manage = (use) => withNats(admin, (client, { streams }) => use(streams, client));
const stored = (stream) => waitFor(() => readNats(admin, stream));
const storedIds = async (stream) => idsOf(await stored(stream));
const range = (from, to) => idsOf(events('', from, to));

function useCluster(edition, jetstream) {
  let logLengths;
  beforeAll(async () => {
    servers = await natsCluster({ edition, config: USERS, jetstream });
    admin = { servers: servers.map(({ url }) => url) };
    return () => Promise.all(servers.map((server) => server.kill()));
  });
  beforeEach(() => {
    streamDefaults = {};
    logLengths = servers.map((server) => server.log().length);
  });
  afterEach(() => {
    const lines = servers.flatMap((server, at) => server.log().slice(logLengths[at]).split('\n'));
    expect(lines.filter((line) => line.includes('critical write error'))).toEqual([]);
  });
}

async function newStream(config, prefix = uniqueName()) {
  await waitFor(() => addStream(admin, prefix, { num_replicas: 3, ...streamDefaults, ...config }, 5000));
  return prefix;
}

/** An opened sink, with the `position` that it resumed from. */
async function start(prefix, delivery = 'at_least_once', settings = {}) {
  const nats = { address: admin.servers.join(), timeout: 20, stream: { replicas: 3 }, ...settings };
  const sink = await makeSink(prefix, { type: 'nats', delivery, nats });
  await waitFor(async () => {
    await sink.open(never);
    if (delivery === 'exactly_once') sink.position = await sink.resume(never);
    return true;
  });
  return sink;
}

/** A way to a server on which another publisher's message lands just before the event `id` is first sent. */
async function interruptedAt(prefix, id) {
  const link = await tap(servers[0].host, servers[0].port);
  link.insertBefore(`Nats-Msg-Id: ${id}@`, `HPUB ${prefix}.foreign 18 18\r\nNATS/1.0\r\nk: v\r\n\r\n\r\n`);
  return { address: link.address };
}

/** Leaves what the first release left after a crash in a round of the events 10 to 29, having stored those to 19. */
async function crashedFirstRelease(prefix) {
  await manage(async (streams, client) => {
    for (const { id, topic, value, position } of events(prefix, 0, 20)) {
      const lines = headers();
      lines.set('hypertail-id', id);
      lines.set('hypertail-position', `${digest(prefix, 12)} ${position}`);
      const msgID = `${id}@${digest(prefix, 10)}.${digest(topic, 8)}`;
      await client.jetstream().publish(topic, value, { msgID, headers: lines });
    }
    const positions = events(prefix, 10, 30).map(({ position }) => position);
    const { created } = await streams.info(prefix);
    const round = { stream: prefix, created, base: 10, subject: `${prefix}.public.a`, positions };
    const bucket = await client.jetstream().views.kv('hypertail', { history: 1, replicas: 3, allow_direct: false });
    await bucket.put(prefix, JSON.stringify({ version: 1, position: positionAt(9), round }));
  });
}

/** `volume`: how many events the largest write has. */
function replicatedStream({ config = {}, volume }) {
  beforeEach(() => {
    streamDefaults = config;
  });

  describe.each(DELIVERIES)('%s', (delivery) => {
    test('another publisher writes in the middle of a round', async () => {
      const prefix = await newStream();
      const sink = await start(prefix, delivery, await interruptedAt(prefix, 'e20'));
      await sink.write(events(prefix, 0, volume, ['a', 'b']), never);
      const ids = await storedIds(prefix);
      expect([ids.length, ids.filter(Boolean)]).toEqual([volume + 1, range(0, volume)]);
    });

    test('no later event overtakes one above max_msg_size', async () => {
      const prefix = await newStream({ max_msg_size: 1000 });
      const batch = events(prefix, 0, 50);
      batch[20] = padded(batch[20], 2200);
      const sink = await start(prefix, delivery);
      expect(await failureOf(sink.write(batch, never))).toMatchObject({ kind: 'rejected', index: 20, delivered: 20 });
      await sink.write(batch.slice(21), never);
      expect(await storedIds(prefix)).toEqual([...range(0, 20), ...range(21, 50)]);
    });

    test('the events before one above max_payload are stored', async () => {
      const prefix = await newStream();
      const batch = events(prefix, 0, 9);
      batch[5] = padded(batch[5], 1 << 20);
      const failure = await failureOf((await start(prefix, delivery)).write(batch, never));
      expect(failure).toMatchObject({ kind: 'rejected', index: 5, delivered: 5 });
      expect(await storedIds(prefix)).toEqual(range(0, 5));
    });

    test('no later event overtakes one that a full stream turns away, and all follow when it has room', async () => {
      const prefix = await newStream({ max_bytes: 30_000, discard: 'new' });
      const batch = events(prefix, 0, 50);
      batch[20] = padded(batch[20], 29_000);
      const sink = await start(prefix, delivery);
      expect(await failureOf(sink.write(batch, never))).toMatchObject({ kind: 'retry', delivered: 20 });
      expect(await storedIds(prefix)).toEqual(range(0, 20));
      await manage((streams) => streams.update(prefix, { max_bytes: -1 }));
      await deliver(sink, batch.slice(20), { exactlyOnce: delivery === 'exactly_once' });
      expect(await storedIds(prefix)).toEqual(range(0, 50));
    });
  });

  test('a replay within the duplicate window is dropped', async () => {
    const prefix = await newStream();
    await (await start(prefix)).write(events(prefix, 0, 100), never);
    await (await start(prefix)).write(events(prefix, 10, 150), never);
    expect(await storedIds(prefix)).toEqual(range(0, 150));
  });

  test('a replay that straddles the duplicate window ends on the newest event', async () => {
    const prefix = await newStream();
    // To the server, events that it never saw are like those that it has forgotten.
    await (await start(prefix)).write(events(prefix, 30, 60), never);
    await (await start(prefix)).write(events(prefix, 0, 80), never);
    expect(await storedIds(prefix)).toEqual([...range(30, 60), ...range(0, 80)]);
  });

  test('a replay goes on after another publisher’s message', async () => {
    const prefix = await newStream();
    await (await start(prefix)).write(events(prefix, 0, 30), never);
    await manage((_, client) => client.jetstream().publish(`${prefix}.foreign`, '', { msgID: 'foreign' }));
    await (await start(prefix)).write(events(prefix, 0, 60), never);
    expect(await storedIds(prefix)).toEqual([...range(0, 30), undefined, ...range(30, 60)]);
  });

  test('a write alternates between two streams, of which one refuses an event', async () => {
    const prefix = uniqueName();
    await newStream({ subjects: [`${prefix}.public.a`], max_msg_size: 1000 }, `${prefix}a`);
    await newStream({ subjects: [`${prefix}.public.b`] }, `${prefix}b`);
    const batch = events(prefix, 0, 60, ['a', 'b']);
    batch[40] = padded(batch[40], 2200);
    const sink = await start(prefix);
    await sink.write(batch.slice(0, 20), never);
    expect(await failureOf(sink.write(batch.slice(20), never))).toMatchObject({ kind: 'rejected', index: 20 });
    await sink.write(batch.slice(41), never);
    for (const table of ['a', 'b']) {
      const expected = batch.filter(({ id, topic }) => topic.endsWith(table) && id !== 'e40');
      expect(await storedIds(prefix + table)).toEqual(idsOf(expected));
    }
  });

  test('resumes within a round of the first release', async () => {
    const prefix = await newStream({ windowMs: WINDOW_MS });
    await crashedFirstRelease(prefix);
    await sleep(3 * WINDOW_MS);
    const sink = await start(prefix, 'exactly_once', { stream: { create: true, replicas: 3 } });
    expect(sink.position).toBe(positionAt(19));
    await sink.write(events(prefix, 20, 40), never);
    expect(await storedIds(prefix)).toEqual(range(0, 40));
  });

  test('resumes within a round whose messages the stream has dropped', async () => {
    const prefix = await newStream({ windowMs: WINDOW_MS, retention: 'interest' });
    await crashedFirstRelease(prefix);
    await sleep(3 * WINDOW_MS);
    const sink = await start(prefix, 'exactly_once');
    expect(sink.position).toBe(positionAt(19));
    await sink.write(events(prefix, 20, 40), never);
    expect((await manage((streams) => streams.info(prefix))).state.last_seq).toBe(40);
  });
}

function replicaRestart() {
  test('a replica that stops within a write, for longer than the duplicate window, gets every event', async () => {
    const prefix = await newStream({ windowMs: WINDOW_MS });
    const { cluster } = await manage((streams) => streams.info(prefix));
    const leader = servers.find(({ name }) => name === cluster.leader);
    const follower = servers.find((server) => server !== leader);
    const link = await tap(leader.host, leader.port);
    const sink = await start(prefix, 'at_least_once', { address: link.address, timeout: 60 });
    const paused = link.pauseBefore('Nats-Msg-Id: e20@');
    const writing = sink.write(events(prefix, 0, 40), never);
    const goOn = await paused;
    await waitFor(async () => (await follower.countIn(prefix)) === 20);
    await follower.kill();
    await sleep(3 * WINDOW_MS);
    goOn();
    await writing;
    await follower.start();
    await expect.poll(() => follower.countIn(prefix), { timeout: 40_000 }).toBe(40);
  });
}

/** Comes last in a cluster's tests, since every stream on the killed server needs time to recover. */
function leaderKill({ config, volume }) {
  test('nothing is lost or repeated when the stream’s leader is killed in a write', async () => {
    const prefix = await newStream({ windowMs: WINDOW_MS, ...config });
    const sink = await start(prefix, 'exactly_once', { timeout: 2 });
    await deliver(sink, events(prefix, 0, 100), { exactlyOnce: true });
    const { cluster } = await manage((streams) => streams.info(prefix));
    const batch = events(prefix, 100, volume);
    const writing = sink.write(batch, never).catch((error) => expect(error.kind).toBe('retry'));
    await sleep(60);
    const leader = servers.find(({ name }) => name === cluster.leader);
    await leader.kill();
    await Promise.all([writing, leader.start()]);
    await deliver(sink, batch, { exactlyOnce: true });
    expect(await storedIds(prefix)).toEqual(range(0, volume));
  });
}

describe('NATS 2.10', () => {
  useCluster('old');
  replicatedStream({ volume: 100 });
  replicaRestart();
  leaderKill({ volume: 1000 });
});

describe.skipIf(!hasNats('new'))('NATS 2.15', () => {
  useCluster('new');
  describe('with atomic batches', () => replicatedStream({ config: { allow_atomic: true }, volume: 1500 }));
  describe('without atomic batches', () => replicatedStream({ volume: 100 }));

  const batchedOf = async (prefix) => (await stored(prefix)).filter(({ headers }) => headers['Nats-Batch-Id']);

  test('stream.create allows atomic batches in its stream, new or old, but not in a check', async () => {
    const settings = { stream: { create: true, replicas: 3 } };
    const existing = await newStream();
    const nats = { address: admin.servers.join(), ...settings };
    await (await makeSink(existing, { type: 'nats', nats }, { readOnly: true })).open(never);
    expect((await manage((streams) => streams.info(existing))).config.allow_atomic).toBeFalsy();
    for (const prefix of [existing, uniqueName()]) {
      const sink = await start(prefix, 'at_least_once', settings);
      await sink.write(events(prefix, 0, 20), never);
      expect([idsOf(await batchedOf(prefix)), sink.warnings]).toEqual([range(0, 20), []]);
    }
  });

  test('the user’s stream is left as it is, with one warning, and its setting is followed as it changes', async () => {
    const prefix = uniqueName();
    const name = await newStream({ subjects: [`${prefix}.>`] });
    const sink = await start(prefix, 'at_least_once', { stream: { create: true } });
    await sink.write(events(prefix, 0, 10), never);
    expect(sink.warnings).toEqual([expect.stringMatching(`${name} one at a time.*Set allow_atomic`)]);
    for (const from of [10, 20]) {
      await manage((streams) => streams.update(name, { allow_atomic: from === 10 }));
      await sink.write(events(prefix, from, from + 10), never);
    }
    expect([await storedIds(name), idsOf(await batchedOf(name))]).toEqual([range(0, 30), range(10, 20)]);
  });

  test('a stream gains replicas under an open connection', async () => {
    const prefix = await newStream({ num_replicas: 1 });
    const sink = await start(prefix, 'at_least_once', await interruptedAt(prefix, 'e20'));
    await sink.write(events(prefix, 0, 10), never);
    await manage((streams) => streams.update(prefix, { num_replicas: 3 }));
    await waitFor(async () => {
      const { cluster } = await manage((streams) => streams.info(prefix));
      return cluster.leader && cluster.replicas.filter(({ current }) => current).length === 2;
    });
    await sink.write(events(prefix, 10, 40), never);
    expect((await storedIds(prefix)).filter(Boolean)).toEqual(range(0, 40));
  });

  test('a user who may not look up streams does not harm one', async () => {
    const prefix = await newStream();
    const userinfo = { username: 'publisher', password: 'sesame' };
    const sink = await start(prefix, 'at_least_once', { userinfo, ...(await interruptedAt(prefix, 'e20')) });
    await sink.write(events(prefix, 0, 40), never);
    expect(await storedIds(prefix)).toEqual([...range(0, 20), undefined, ...range(20, 40)]);
    expect(sink.warnings).toEqual([expect.stringContaining('one at a time')]);
  });

  test('a crash within an atomic batch leaves none of it', async () => {
    const prefix = await newStream({ allow_atomic: true, windowMs: WINDOW_MS });
    const link = await tap(servers[0].host, servers[0].port);
    const crashing = await start(prefix, 'exactly_once', { address: link.address });
    await Promise.all([link.crashAt('Nats-Msg-Id: e1500@'), failureOf(crashing.write(events(prefix, 0, 1800), never))]);
    const sink = await start(prefix, 'exactly_once');
    expect(sink.position).toBe(positionAt(999));
    await sink.write(events(prefix, 1000, 1800), never);
    expect(await storedIds(prefix)).toEqual(range(0, 1800));
  });

  replicaRestart();
  leaderKill({ config: { allow_atomic: true }, volume: 8000 });
});

describe.skipIf(!hasNats('new'))('NATS 2.15 with a low limit for batches', () => {
  useCluster('new', 'limits { batch { max_msgs: 100 } }');

  test('batches shrink to the limit and stay there', async () => {
    const prefix = await newStream({ allow_atomic: true });
    await (await start(prefix)).write(events(prefix, 0, 2000), never);
    const messages = await stored(prefix);
    expect(idsOf(messages)).toEqual(range(0, 2000));
    expect(new Set(messages.map(({ headers }) => headers['Nats-Batch-Id'])).size).toBeLessThan(40);
  });
});
