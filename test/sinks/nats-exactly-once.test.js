import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { nats, uniqueName, waitFor } from '../rig/index.js';
import { addStream } from './support/nats-servers.js';
import { readNats, withNats } from './support/readers.js';
import { events, failureOf, idsOf, never, positionAt, resumeSink } from './support/sinks.js';
import { tap } from './support/tap.js';

/** The shortest that the server allows. */
const WINDOW_MS = 100;
let server, admin;
const settings = (address = server.url) => ({ type: 'nats', nats: { address, timeout: 60 } });
const manage = (use) => withNats(admin, (client, { streams }) => use(streams, client));

beforeAll(async () => {
  server = await nats();
  admin = { servers: server.url };
});

/** Stores the events 0 to 9, and crashes in a write of 10 to 299 just before the event `lost`. */
async function crashed(lost, config) {
  const prefix = uniqueName();
  await addStream(admin, prefix, { windowMs: WINDOW_MS, ...config });
  const link = await tap(server.host, server.port);
  const { sink } = await resumeSink(prefix, settings(link.address));
  await sink.write(events(prefix, 0, 10), never);
  const crash = link.crashAt(`Nats-Msg-Id: e${lost}@`);
  await Promise.all([failureOf(sink.write(events(prefix, 10, 300), never)), crash]);
  await waitFor(() => manage(async (streams) => (await streams.info(prefix)).state.last_seq === lost));
  await sleep(3 * WINDOW_MS);
  return prefix;
}

const publishForeign = (prefix) => manage((_, client) => client.jetstream().publish(`${prefix}.foreign`, '{}'));

test.each([10, 11, 200])('resumes within a write that stopped at event %i, past the duplicate window', async (lost) => {
  const prefix = await crashed(lost);
  const { sink, position } = await resumeSink(prefix, settings());
  expect(position).toBe(positionAt(lost - 1));
  await sink.write(events(prefix, lost, 300), never);
  expect(idsOf(await readNats(admin, prefix))).toEqual(idsOf(events(prefix, 0, 300)));
});

test('another publisher’s later message is not taken for one of the write', async () => {
  const prefix = await crashed(200);
  await publishForeign(prefix);
  expect((await resumeSink(prefix, settings())).position).toBe(positionAt(199));
});

test.each([
  ['keeps only its newest message', { max_msgs: 1 }],
  ['has dropped every message', { retention: 'interest' }],
])('resumes within a write to a stream that %s', async (_, config) => {
  const { sink, position } = await resumeSink(await crashed(200, config), settings());
  expect([position, sink.warnings]).toEqual([positionAt(199), []]);
});

test('repeats rather than loses, and says so, when the evidence is gone', async () => {
  const prefix = await crashed(10, { retention: 'interest' });
  await publishForeign(prefix);
  const { sink, position } = await resumeSink(prefix, settings());
  expect([position, sink.warnings]).toEqual([positionAt(9), [expect.stringContaining('sent again')]]);
});

test('the position outlives the stream, has a version, and an unknown one is refused', async () => {
  const prefix = uniqueName();
  await addStream(admin, prefix);
  await (await resumeSink(prefix, settings())).sink.write(events(prefix, 0, 5), never);
  await manage((streams) => streams.delete(prefix));
  await addStream(admin, prefix);
  expect((await resumeSink(prefix, settings())).position).toBe(positionAt(4));
  await manage(async (_, client) => {
    const bucket = await client.jetstream().views.kv('hypertail');
    expect((await bucket.get(prefix)).json()).toMatchObject({ version: 1, position: positionAt(4) });
    await bucket.put(prefix, '{"version":2,"position":"x"}');
  });
  expect(await failureOf(resumeSink(prefix, settings()))).toMatchObject({ kind: 'fatal' });
});

test('one write can span two streams', async () => {
  const prefix = uniqueName();
  for (const table of ['a', 'b']) await addStream(admin, prefix + table, { subjects: [`${prefix}.public.${table}`] });
  const batch = events(prefix, 0, 12, ['a', 'a', 'b']);
  await (await resumeSink(prefix, settings())).sink.write(batch, never);
  expect((await resumeSink(prefix, settings())).position).toBe(positionAt(11));
  expect(idsOf(await readNats(admin, `${prefix}b`))).toEqual(['e2', 'e5', 'e8', 'e11']);
});

test('a write whose positions do not fit into one message goes in several rounds', async () => {
  const small = await nats({ dedicated: true, config: 'max_payload: 8192' });
  const prefix = uniqueName();
  await addStream({ servers: small.url }, prefix);
  const batch = events(prefix, 0, 2000).map((message) => ({ ...message, position: `"${message.position}"` }));
  await (await resumeSink(prefix, settings(small.url))).sink.write(batch, never);
  expect((await resumeSink(prefix, settings(small.url))).position).toBe(batch.at(-1).position);
  expect(idsOf(await readNats({ servers: small.url }, prefix))).toEqual(idsOf(batch));
});
