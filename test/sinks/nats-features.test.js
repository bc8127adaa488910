import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect, jwtAuthenticator, nkeys } from 'nats';
import { beforeAll, describe, expect, test } from 'vitest';
import { freePort, nats, scratchFolder, uniqueName, waitFor } from '../rig/index.js';
import { addStream, natsWithOperator } from './support/nats-servers.js';
import { fromNats, readNats, withNats } from './support/readers.js';
import {
  attemptFailure,
  deliver,
  events,
  failureOf,
  idsOf,
  makeSink,
  never,
  openSink,
  padded,
} from './support/sinks.js';
import { tap } from './support/tap.js';

let server, admin;
const settings = (extra) => ({ type: 'nats', nats: { address: server.url, timeout: 60, ...extra } });
const creating = (extra) => settings({ stream: { create: true }, ...extra });

beforeAll(async () => {
  server = await nats();
  admin = { servers: server.url };
});

test('a message has the value as body, and the key, the id and its own headers as headers', async () => {
  const prefix = uniqueName();
  const [plain, tombstone, binary] = events(prefix, 0, 3);
  const odd = {
    ...tombstone,
    key: '{"k":\r\n"Nats-Msg-Id: é"}',
    value: null,
    headers: { 'a b': 'x\r\nNats-Rollup: all' },
  };
  await (await openSink(prefix, creating())).write([plain, odd, { ...binary, key: Uint8Array.of(0, 255) }], never);
  const [first, second, third] = await readNats(admin, prefix);
  expect(first).toMatchObject({ id: 'e0', topic: plain.topic, key: plain.key, value: plain.value });
  expect(first.headers['Nats-Msg-Id']).toMatch(/^e0@/);
  expect([JSON.parse(second.key), second.value]).toEqual([{ k: 'Nats-Msg-Id: é' }, '']);
  expect(decodeURIComponent(second.headers['a%20b'])).toBe(odd.headers['a b']);
  expect(third.headers).toMatchObject({ key: 'AP8=', 'key-encoding': 'base64' });
});

test('topics that are not subjects get distinct ones', async () => {
  const prefix = uniqueName();
  const tables = ['a b', 'a_b', 'a\r\nPUB x 0', '*', '>', '', 'größe'];
  await (await openSink(prefix, creating())).write(events(prefix, 0, tables.length, tables), never);
  const subjects = (await readNats(admin, prefix)).map(({ topic }) => topic);
  expect(new Set(subjects).size).toBe(tables.length);
  expect(subjects).toEqual(expect.arrayContaining([`${prefix}.public.a_b`, `${prefix}.public.größe`]));
});

test('creates the stream as configured, and adds a subject outside the prefix to it', async () => {
  const [prefix, name] = [uniqueName(), uniqueName()];
  const sink = await openSink(prefix, settings({ stream: { create: true, name, maxage: 3600 } }));
  const [event] = events(prefix, 0, 1);
  await sink.write([event, { ...event, topic: `${name}.dead` }], never);
  const { config, state } = await withNats(admin, (_, { streams }) => streams.info(name));
  expect(config).toMatchObject({ subjects: [`${prefix}.>`, `${name}.dead`], max_age: 3600e9, storage: 'file' });
  expect(state.messages).toBe(2);
});

test('a missing stream is named, and a check creates none', async () => {
  const prefix = uniqueName();
  await openSink(prefix, creating(), { readOnly: true });
  const failure = await failureOf(openSink(prefix, settings()));
  expect(failure).toMatchObject({ kind: 'fatal', message: `no JetStream stream stores ${prefix}.>` });
});

test('uses the next server when one is down', async () => {
  const prefix = uniqueName();
  const address = [await freePort(), server.port, await freePort()].map((port) => `127.0.0.1:${port}`).join(', ');
  await (await openSink(prefix, creating({ address }))).write(events(prefix, 0, 1), never);
  expect(idsOf(await readNats(admin, prefix))).toEqual(['e0']);
});

test('a server that answers slowly is not taken for a silent one', async () => {
  const prefix = uniqueName();
  const link = await tap(server.host, server.port);
  const sink = await makeSink(prefix, creating({ address: link.address, timeout: 2 }));
  await deliver(sink, events(prefix, 0, 1));
  // An acknowledgement takes more than 70 bytes, so these take more than the time limit.
  link.slowDown(700, 50);
  await sink.write(events(prefix, 1, 420), never);
  expect(idsOf(await readNats(admin, prefix))).toEqual(idsOf(events(prefix, 0, 420)));
});

test('a replay within the duplicate window is dropped, but not another instance’s equal ids', async () => {
  const prefix = uniqueName();
  await (await openSink(prefix, creating())).write(events(prefix, 0, 30), never);
  await (await openSink(prefix, creating())).write(events(prefix, 10, 50), never);
  await (await openSink(prefix, creating(), { streamId: 'other' })).write(events(prefix, 0, 2), never);
  expect(idsOf(await readNats(admin, prefix))).toEqual([...idsOf(events(prefix, 0, 50)), 'e0', 'e1']);
});

test('a replay whose start has left the duplicate window still ends on the newest event', async () => {
  const prefix = uniqueName();
  await addStream(admin, prefix);
  // To the server, events that it never saw are like those that it has forgotten.
  await (await openSink(prefix, settings())).write(events(prefix, 3, 6), never);
  await (await openSink(prefix, settings())).write(events(prefix, 0, 8), never);
  expect(idsOf(await readNats(admin, prefix)).slice(3)).toEqual(idsOf(events(prefix, 0, 8)));
});

test.each(['at_least_once', 'exactly_once'])('two instances share a stream, %s', async (delivery) => {
  const prefix = uniqueName();
  await addStream(admin, prefix);
  await Promise.all(
    ['a', 'b'].map(async (table) => {
      const sink = await openSink(prefix, { ...settings(), delivery }, { streamId: prefix + table });
      if (delivery === 'exactly_once') await sink.resume(never);
      for (let from = 0; from < 600; from += 100) await sink.write(events(prefix, from, from + 100, [table]), never);
    }),
  );
  const stored = await readNats(admin, prefix);
  for (const table of ['a', 'b']) {
    expect(idsOf(stored.filter(({ topic }) => topic.endsWith(table)))).toEqual(idsOf(events(prefix, 0, 600)));
  }
});

test.each([
  ['above max_msg_size', { max_msg_size: 1000 }, 'rejected'],
  ['that a full stream turns away', { max_bytes: 2500, discard: 'new' }, 'retry'],
])('no later message overtakes one %s', async (_, limits, kind) => {
  const prefix = uniqueName();
  await addStream(admin, prefix, limits);
  const batch = events(prefix, 0, 5);
  batch[2] = padded(batch[2], 2200);
  expect(await attemptFailure(prefix, settings(), batch)).toMatchObject({ kind, index: 2, delivered: 2 });
  expect(idsOf(await readNats(admin, prefix))).toEqual(['e0', 'e1']);
});

test('a key too long for a header is refused', async () => {
  const prefix = uniqueName();
  const batch = [{ ...events(prefix, 0, 1)[0], key: `"${'k'.repeat(70_000)}"` }];
  expect(await attemptFailure(prefix, creating(), batch)).toMatchObject({ kind: 'rejected', index: 0 });
});

test('core publishing that is cut off in a large batch says how far it got', async () => {
  const prefix = uniqueName();
  const link = await tap(server.host, server.port);
  const sink = await openSink(prefix, settings({ address: link.address, mode: 'core' }));
  const batch = events(prefix, 0, 9).map((message) => padded(message, 200_000));
  const [failure] = await Promise.all([failureOf(sink.write(batch, never)), link.crashAt('hypertail-id: e7')]);
  expect(failure).toMatchObject({ kind: 'retry', delivered: 6 });
});

describe('without JetStream, behind a token', () => {
  let bare, address;
  beforeAll(async () => {
    bare = await nats({ dedicated: true, jetstream: false, config: 'authorization { token: sesame }' });
    address = bare.url.replace('//', '//sesame@');
  });

  test('core publishing reaches a subscriber in order', async () => {
    const subscriber = await connect({ servers: bare.url, token: 'sesame' });
    const received = [];
    subscriber.subscribe('p.>', { callback: (_, message) => received.push(fromNats(message)) });
    await subscriber.flush();
    const batch = events('p', 0, 500, ['a', 'b']);
    const failure = await attemptFailure('p', settings({ address, mode: 'core' }), [
      ...batch,
      padded(batch[0], 1 << 20),
    ]);
    expect(failure).toMatchObject({ kind: 'rejected', index: 500, delivered: 500 });
    await waitFor(() => received.length >= batch.length);
    await subscriber.close();
    expect(received).toMatchObject(batch.map(({ id, topic, key, value }) => ({ id, topic, key, value })));
  });

  test('JetStream mode names the remedy, and core mode refuses exactly-once', async () => {
    expect((await failureOf(openSink('p', settings({ address })))).remedy).toContain('"core"');
    const exactlyOnce = { ...settings({ address, mode: 'core' }), delivery: 'exactly_once' };
    expect((await failureOf(makeSink('p', exactlyOnce))).message).toBe('core NATS cannot deliver exactly once');
  });

  test('a TLS address never leads to a plain connection', async () => {
    const failure = await failureOf(openSink('p', settings({ address: address.replace('nats:', 'tls:') })));
    expect(failure).toMatchObject({ kind: 'fatal', remedy: expect.stringContaining('no TLS') });
  });
});

describe('with an operator', () => {
  const folder = scratchFolder('creds');
  let secured;
  beforeAll(async () => {
    secured = await natsWithOperator();
  });

  function file(text) {
    const path = join(folder, uniqueName());
    writeFileSync(path, text);
    return path;
  }
  const block = (what, text) => `-----BEGIN ${what}-----\r\n${text}\r\n------END ${what}------\r\n`;
  const credentials = (certificate, seeds = []) => ({
    authorization: 'credentials',
    credentials: { certificate: file(certificate), seeds: seeds.map(file) },
  });

  test.each([
    ['jwt', ({ jwt, seed }) => ({ authorization: 'jwt', jwt: { jwt, seed } })],
    ['a .creds file', ({ jwt, seed }) => credentials(block('NATS USER JWT', jwt) + block('USER NKEY SEED', seed))],
    ['a JWT file and a seed file', ({ jwt, seed }) => credentials(jwt, [`${seed}\n`])],
  ])('logs in with %s', async (_, login) => {
    const prefix = uniqueName();
    await (await openSink(prefix, creating({ address: secured.url, ...login(secured) }))).write(
      events(prefix, 0, 1),
      never,
    );
    const authenticator = jwtAuthenticator(secured.jwt, Buffer.from(secured.seed));
    expect(idsOf(await readNats({ servers: secured.url, authenticator }, prefix))).toEqual(['e0']);
  });

  test.each([
    ['another user’s', Buffer.from(nkeys.createUser().getSeed()).toString(), 'Authorization Violation'],
    ['a damaged', `SU${'A'.repeat(56)}`, 'damaged'],
    ['no', '', 'no user seed'],
  ])('stops on %s seed', async (_, seed, cause) => {
    const login = { address: secured.url, authorization: 'jwt', jwt: { jwt: secured.jwt, seed } };
    const failure = await failureOf(openSink('p', settings(login)));
    expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining(cause) });
  });
});
