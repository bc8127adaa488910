import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { certificates, proxy, redis, uniqueName, waitFor } from '../rig/index.js';
import { merge } from '../support/merge.js';
import { conformance, tlsConformance } from './support/conformance.js';
import { readRedis, withRedis } from './support/readers.js';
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
  positionAt,
  resumeSink,
  WRONG_PASSWORD,
} from './support/sinks.js';

const MIB = 1024 * 1024;
const password = 'sesame';
let server, secureServer, link, files;

const admin = (use) => withRedis({ port: server.port, host: server.host, password }, use);
const read = (prefix, topics = [`${prefix}.public.a`], db = 0) =>
  readRedis({ port: server.port, host: server.host, password, db }, topics);
const settings = (extra) => ({
  type: 'redis',
  redis: merge({ address: `${link.host}:${link.port}`, password, timeouts: { dial: 60, read: 60 } }, extra),
});

async function userWith(rules) {
  const username = uniqueName();
  await admin((client) => client.call('acl', 'setuser', username, 'on', '>own', ...rules.split(' ')));
  return { username, password: 'own' };
}

beforeAll(async () => {
  files = await certificates();
  const durable = `requirepass ${password}\nappendonly yes\nappendfsync always`;
  const tls = `tls-cert-file ${files.cert}\ntls-key-file ${files.key}\ntls-ca-cert-file ${files.ca}`;
  [server, secureServer] = await Promise.all([
    redis({ dedicated: true, config: durable }),
    redis({ dedicated: true, tls: true, config: tls }),
  ]);
  link = await proxy(server.host, server.port);
  return () => link.close();
});

conformance(
  () => ({
    server,
    link,
    read,
    settings: () => settings({ maxmessagesize: MIB }),
    impatient: { redis: { timeouts: { read: 1 } } },
    oversizedBytes: MIB,
    refusing: async () => ({ redis: await userWith('~other:* +@all') }),
    wrongPassword: { redis: { password: WRONG_PASSWORD } },
  }),
  { exactlyOnce: true, canCrash: true },
);

tlsConformance({
  files: () => files,
  secure: (_, tls) => ({ type: 'redis', redis: { address: `${secureServer.host}:${secureServer.port}`, tls } }),
  stored: (_, topics) => readRedis({ path: secureServer.socket }, topics),
});

test('an entry has the key, the envelope, the id and any headers', async () => {
  const prefix = uniqueName();
  const [plain, tombstone, binary] = events(prefix, 0, 3);
  const bytes = new Uint8Array([9, 0, 255, 13, 10]).subarray(1);
  const batch = [plain, { ...tombstone, value: null, headers: { a: 'é' } }, { ...binary, key: null, value: bytes }];
  await (await openSink(prefix, settings())).write(batch, never);
  const [first, second, third] = (await read(prefix)).map(({ fields }) => fields);
  expect(first).toEqual({ key: plain.key, envelope: plain.value, 'hypertail-id': 'e0' });
  expect(second).toEqual({ key: tombstone.key, envelope: 'null', 'hypertail-id': 'e1', headers: '{"a":"é"}' });
  expect(third.key).toBe('null');
  const entries = await admin((client) => client.xrangeBuffer(plain.topic, '-', '+'));
  expect(entries[2][1][3]).toEqual(Buffer.from(bytes));
});

test('writes over a unix socket, to the configured database', async () => {
  const prefix = uniqueName();
  const sink = await openSink(prefix, settings({ network: 'unix', address: server.socket, database: 3 }));
  await sink.write(events(prefix, 0, 2), never);
  expect(idsOf(await read(prefix, undefined, 3))).toEqual(['e0', 'e1']);
  expect(await read(prefix)).toEqual([]);
});

test.each([
  [{ database: 99 }, 'sink.redis.database'],
  [{ password: '' }, 'sink.redis.password'],
  [{ address: 'redis://user:pass@127.0.0.1' }, 'host:port'],
])('refuses to open with %o', async (extra, remedy) => {
  const failure = await failureOf(openSink(uniqueName(), settings(extra)));
  expect(failure).toMatchObject({ kind: 'fatal', remedy: expect.stringContaining(remedy) });
});

test('needs only the documented rights', async () => {
  const prefix = uniqueName();
  const user = await userWith(`~${prefix}.* ~hypertail:* +eval +time +xadd +hget +hset`);
  const { sink } = await resumeSink(prefix, settings(user));
  await sink.write(events(prefix, 0, 2), never);
  expect(idsOf(await read(prefix))).toEqual(['e0', 'e1']);
});

test('trims a stream to about maxlen, keeping the newest', async () => {
  const prefix = uniqueName();
  await (await openSink(prefix, settings({ maxlen: 150 }))).write(events(prefix, 0, 2000), never);
  const ids = idsOf(await read(prefix));
  expect(ids.length).toBeLessThan(300);
  expect(ids.slice(-150)).toEqual(idsOf(events(prefix, 1850, 2000)));
});

test('stops at a key of another type, with the position of the last entry before it', async () => {
  const prefix = uniqueName();
  await admin((client) => client.set(`${prefix}.public.b`, 'taken'));
  const { sink } = await resumeSink(prefix, settings());
  const failure = await failureOf(sink.write(events(prefix, 0, 6, ['a', 'a', 'b']), never));
  expect(failure).toMatchObject({ kind: 'fatal', delivered: 2, message: expect.stringContaining('public.b') });
  expect(idsOf(await read(prefix))).toEqual(['e0', 'e1']);
  expect((await resumeSink(prefix, settings())).position).toBe(positionAt(1));
});

test('waits for a server that is out of memory', async () => {
  const prefix = uniqueName();
  const { sink } = await resumeSink(prefix, settings());
  const limit = (bytes) => admin((client) => client.config('SET', 'maxmemory', bytes));
  onTestFinished(() => limit(0));
  await limit(1);
  expect(await failureOf(sink.write(events(prefix, 0, 3), never))).toMatchObject({ kind: 'retry', delivered: 0 });
  await limit(0);
  await deliver(sink, events(prefix, 0, 3), { exactlyOnce: true });
  expect(idsOf(await read(prefix))).toEqual(['e0', 'e1', 'e2']);
});

test('a write that the network held up does not land after its retry', async () => {
  const prefix = uniqueName();
  const sink = await makeSink(prefix, settings({ timeouts: { read: 1 } }));
  await deliver(sink, []);
  link.stall();
  await failureOf(sink.write(events(prefix, 0, 1), never));
  const direct = await openSink(prefix, settings({ address: `${server.host}:${server.port}` }));
  await direct.write(events(prefix, 0, 2), never);
  link.restore();
  await waitFor(async () => (await admin((client) => client.info('errorstats'))).includes('errorstat_LATE'));
  expect(idsOf(await read(prefix))).toEqual(['e0', 'e1']);
});

test('tries to connect as often as retries.maxattempts says', async () => {
  const sink = await makeSink(uniqueName(), settings({ retries: { maxattempts: 10_000, backoff: { max: 10 } } }));
  link.cut();
  setTimeout(() => link.restore(), 100);
  await expect(sink.open(never)).resolves.toBeUndefined();
});

test('warns once about a server that answers before it has written to disk', async () => {
  const sink = await openSink(uniqueName(), {
    type: 'redis',
    redis: { network: 'unix', address: secureServer.socket },
  });
  await sink.open(never);
  expect(sink.warnings).toEqual([expect.stringContaining('appendfsync always')]);
  expect((await openSink(uniqueName(), settings())).warnings).toEqual([]);
});

test('the position is stored with a version, and an unknown one is refused', async () => {
  const prefix = uniqueName();
  const key = `hypertail:position:${prefix}`;
  await (await resumeSink(prefix, settings())).sink.write(events(prefix, 0, 2), never);
  expect(JSON.parse(await admin((client) => client.hget(key, 'state')))).toEqual({
    version: 1,
    position: '0/00000001',
  });
  await admin((client) => client.hset(key, 'state', '{"version":2,"position":"x"}'));
  const failure = await failureOf(resumeSink(prefix, settings()));
  expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining(key) });
});

test('an event above the server’s own limit is named', async () => {
  const prefix = uniqueName();
  const limit = (bytes) => admin((client) => client.config('SET', 'proto-max-bulk-len', bytes));
  onTestFinished(() => limit(512 * MIB));
  await limit(MIB);
  const [small, large] = events(prefix, 0, 2);
  const failure = await attemptFailure(prefix, settings(), [small, padded(large, MIB)]);
  expect(failure).toMatchObject({ kind: 'rejected', index: 1, delivered: 1 });
});
