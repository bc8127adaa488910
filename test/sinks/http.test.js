import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { retryAfterMs } from '../../src/sinks/http/answers.ts';
import { certificates, freePort, proxy, uniqueName } from '../rig/index.js';
import { conformance, tlsConformance } from './support/conformance.js';
import { eventsIn, webServer } from './support/receiver.js';
import { attemptFailure, events, failureOf, idsOf, never, openSink, padded, WRONG_PASSWORD } from './support/sinks.js';

const LIMIT_BYTES = 100_000;
const basic = (login) => `Basic ${Buffer.from(login).toString('base64')}`;
const stored = [];
let server, secureServer, link, files;

function store(request) {
  if (request.headers.authorization === basic('guest:sesame')) return [403];
  if (request.headers.authorization !== basic('alice:sesame')) return [401];
  if (request.body.length > LIMIT_BYTES) return [413];
  stored.push(...eventsIn(request));
  return [204];
}

const read = (_, topics) => stored.filter(({ topic }) => topics.includes(topic));
const authentication = { type: 'basic', basic: { username: 'alice', password: 'sesame' } };

beforeAll(async () => {
  files = await certificates();
  [server, secureServer] = await Promise.all([webServer(store), webServer(store, files)]);
  link = await proxy(server.host, server.port);
  return () => Promise.all([link, server, secureServer].map((each) => each.close()));
});

describe.each([1, 50])('with batches of %i', (size) => {
  conformance(
    () => ({
      link,
      read,
      settings: () => ({
        type: 'http',
        http: { url: `http://127.0.0.1:${link.port}`, authentication, batch: { size } },
      }),
      impatient: { http: { timeout: 1 } },
      oversizedBytes: LIMIT_BYTES,
      refusing: () => ({ http: { authentication: { basic: { username: 'guest' } } } }),
      wrongPassword: { http: { authentication: { basic: { password: WRONG_PASSWORD } } } },
    }),
    { volume: 300 },
  );
});

tlsConformance({
  files: () => files,
  secure: (_, tls) => ({ type: 'http', http: { url: secureServer.url, authentication, tls } }),
  stored: read,
});

/** A receiver for one test, which notes each request and answers as told. */
async function scripted(answer = () => [200]) {
  const requests = [];
  const receiver = await webServer((request) => answer(request, requests.push(request)));
  onTestFinished(() => receiver.close());
  const settings = (http) => ({ type: 'http', http: { url: receiver.url, ...http } });
  const write = async (batch, http) => (await openSink('p', settings(http))).write(batch, never);
  return { requests, url: receiver.url, write };
}

test('posts the value as JSON, with id, topic, key and headers beside it in ASCII', async () => {
  const { requests, url, write } = await scripted();
  const topic = 'p.public.größe\r\nx: y';
  const message = { ...events('p', 0, 1)[0], topic, key: '{"k":\n"世"}', headers: { note: 'é' } };
  await write([message], { url: `${url}/in?a=1` });
  const [{ method, url: path, headers, body }] = requests;
  expect([requests.length, method, path, `${body}`]).toEqual([1, 'POST', '/in?a=1', message.value]);
  expect(headers).toMatchObject({ 'content-type': 'application/json', 'hypertail-id': 'e0' });
  expect(decodeURIComponent(headers['hypertail-topic'])).toBe(topic);
  expect(JSON.parse(headers['hypertail-key'])).toEqual({ k: '世' });
  expect(JSON.parse(headers['hypertail-headers'])).toEqual({ note: 'é' });
  expect(headers.authorization).toBeUndefined();
});

test('a tombstone is posted as an envelope, and a long key is left out of the headers', async () => {
  const { requests, write } = await scripted();
  const key = 'k'.repeat(20_000);
  await write([{ ...events('p', 0, 1)[0], key: `"${key}"`, value: null }]);
  expect(requests[0].headers['hypertail-key']).toBeUndefined();
  expect(JSON.parse(requests[0].body)).toEqual({
    topic: 'p.public.a',
    key,
    value: null,
    headers: { 'hypertail-id': 'e0' },
  });
});

test('authenticates with a header, or with the URL’s user', async () => {
  const { requests, url, write } = await scripted();
  await write(events('p', 0, 1), { authentication: { type: 'header', header: { name: 'X-Token', value: 't 1' } } });
  await write(events('p', 0, 1), { url: url.replace('//', '//al%40ce:p%3Aw@') });
  expect(requests[0].headers['x-token']).toBe('t 1');
  expect(requests[1].headers.authorization).toBe(basic('al@ce:p:w'));
});

test.each([
  [{ url: 'receiver.test:80' }, 'sink.http.url'],
  [{ authentication: { type: 'header' } }, 'sink.http.authentication.header'],
  [{ authentication: { type: 'header', header: { name: 'a', value: 'b\nc' } } }, 'sink.http.authentication.header'],
])('refuses to open with %j', async (http, key) => {
  const failure = await failureOf(openSink('p', { type: 'http', http: { url: server.url, ...http } }));
  expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining(key) });
});

test('open fails when nothing listens', async () => {
  const http = { url: `http://127.0.0.1:${await freePort()}` };
  expect(await failureOf(openSink('p', { type: 'http', http }))).toMatchObject({ kind: 'retry' });
});

test.each([
  ...[408, 429, 500, 503].map((status) => [status, 'retry']),
  ...[400, 413, 422].map((status) => [status, 'rejected']),
  ...[301, 302, 303, 401, 404, 405].map((status) => [status, 'fatal']),
])('the status %i is a failure of kind %s', async (status, kind) => {
  const { requests, write } = await scripted(({ body }, count) =>
    count === 3 ? [status, { location: '/other' }, body] : [200],
  );
  const failure = await failureOf(write(events('p', 0, 5)));
  expect(failure).toMatchObject({ kind, delivered: 2, index: 2, message: expect.stringContaining(`${status}`) });
  expect(failure.message).not.toContain('plain');
  expect(requests).toHaveLength(3);
});

test('passes Retry-After on', async () => {
  const { write } = await scripted(() => [429, { 'retry-after': '7' }]);
  expect(await failureOf(write(events('p', 0, 1)))).toMatchObject({ kind: 'retry', retryAfterMs: 7000 });
});

test.each([
  ['Thu, 01 Jan 1970 00:01:00 GMT', 50_000],
  ['Thu, 01 Jan 1970 00:00:01 GMT', 0],
  ['99999999999', 3_600_000],
  ['soon', 0],
  ['', 0],
])('Retry-After: %s means %i ms', (header, expected) => {
  expect(retryAfterMs(header, 10_000)).toBe(expected);
});

test('follows a redirect that keeps the event, but not to another origin or for ever', async () => {
  const elsewhere = await scripted();
  const places = { '/moved': '/here', '/away': elsewhere.url, '/loop': '/loop' };
  const { requests, url, write } = await scripted(({ url }) =>
    places[url] ? [308, { location: places[url] }] : [200],
  );
  const batch = events('p', 0, 1);
  await write(batch, { url: `${url}/moved` });
  expect([requests[1].url, `${requests[1].body}`]).toEqual(['/here', batch[0].value]);
  for (const path of ['/away', '/loop']) {
    expect(await failureOf(write(batch, { url: url + path }))).toMatchObject({ kind: 'fatal' });
  }
  expect(elsewhere.requests).toEqual([]);
});

test('a batch is limited in events and in bytes', async () => {
  const { requests, write } = await scripted();
  const batch = events('p', 0, 8).map((message, n) => padded(message, n === 5 ? 3000 : 10));
  await write(batch, { batch: { size: 4, maxbytes: 2000 } });
  expect(requests.map((request) => idsOf(eventsIn(request)).join(' '))).toEqual(['e0 e1 e2 e3', 'e4', 'e5', 'e6 e7']);
});

test('an event above maxmessagesize is refused without being sent', async () => {
  const prefix = uniqueName();
  const [small, large] = events(prefix, 0, 2);
  const http = { url: server.url, authentication, maxmessagesize: 1000 };
  const failure = await attemptFailure(prefix, { type: 'http', http }, [small, padded(large, 1000)]);
  expect(failure).toMatchObject({ kind: 'rejected', index: 1, remedy: 'Raise sink.http.maxmessagesize.' });
  expect(idsOf(read(prefix, [small.topic]))).toEqual(['e0']);
});

test('goes through the proxy that the environment names, but not to loopback', async () => {
  const [forwarder, direct] = [await scripted(), await scripted()];
  onTestFinished(() => vi.unstubAllEnvs());
  for (const [name, value] of Object.entries({ http_proxy: forwarder.url, no_proxy: '', NO_PROXY: '' })) {
    vi.stubEnv(name, value);
  }
  await direct.write(events('p', 0, 1), { url: 'http://receiver.test/in' });
  await direct.write(events('p', 1, 2));
  expect(forwarder.requests.map(({ url }) => url)).toEqual(['http://receiver.test/in']);
  expect(idsOf(direct.requests.flatMap(eventsIn))).toEqual(['e1']);
});
