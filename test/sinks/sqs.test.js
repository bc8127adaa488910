import { beforeAll, expect, test } from 'vitest';
import { certificates, proxy, uniqueName } from '../rig/index.js';
import { merge } from '../support/merge.js';
import { awsError, gateway, KEYS, sqsEmulator } from './support/aws.js';
import { awsCases, awsTarget } from './support/aws-cases.js';
import { conformance, tlsConformance } from './support/conformance.js';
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

let emulator, gate, secureGate, link, files;

const settingsFor = (url, extra) => ({
  type: 'sqs',
  sqs: merge({ queue: { url }, aws: { ...KEYS, endpoint: `http://127.0.0.1:${link.port}` } }, extra),
});
const settings = async (name, extra) => settingsFor(await emulator.createQueue(name), extra);
const read = (name) => emulator.read(name);

beforeAll(async () => {
  [emulator, files] = await Promise.all([sqsEmulator(), certificates()]);
  [gate, secureGate] = await Promise.all([gateway(emulator), gateway(emulator, files)]);
  link = await proxy(gate.host, gate.port);
  return () => Promise.all([link, gate, secureGate, emulator].map((each) => each.close()));
});

conformance(() => ({ ...awsTarget('sqs', link, emulator), settings }), { volume: 120 });

tlsConformance({
  files: () => files,
  secure: (name, tls) => settings(name, { tls, aws: { endpoint: secureGate.url } }),
  stored: read,
});

async function failSome(input, fails, failure = { Code: 'InternalError', SenderFault: false }) {
  const failing = input.Entries.filter(fails);
  const Entries = input.Entries.filter((entry) => !failing.includes(entry));
  const answer = Entries.length > 0 ? await emulator.call('SendMessageBatch', { ...input, Entries }) : {};
  return { Successful: answer.Successful ?? [], Failed: failing.map(({ Id }) => ({ Id, ...failure })) };
}

awsCases({ gate: () => gate, settings, read, sizeOf: (input) => input.Entries?.length, failSome });

test('a message has its topic as group, a digest to deduplicate by, and the id and key as attributes', async () => {
  const name = uniqueName();
  const [plain, odd] = events(name, 0, 2);
  const batch = [plain, { ...odd, topic: `${name}.public.größe 1`, value: '{"text":"\uffff"}' }];
  await (await openSink(name, await settings(name))).write(batch, never);
  const [first, second] = (await read(name)).toSorted((a, b) => a.id.localeCompare(b.id));
  const { id, topic, key, value } = plain;
  expect(first).toEqual({ id, topic, key, value, deduplicationId: expect.stringMatching(/^[\dA-F]{64}$/) });
  expect(second.topic).toMatch(/\.public\.gr__e_1-[\da-f]{8}$/);
  expect(JSON.parse(second.value)).toEqual({ text: '\uffff' });
});

test('a message whose answer was lost is not queued twice', async () => {
  const name = uniqueName();
  const sink = await openSink(name, await settings(name));
  let calls = 0;
  gate.intercept = async (operation, input) => {
    if (operation !== 'SendMessageBatch' || ++calls !== 2) return;
    await emulator.call(operation, input);
    throw awsError('InternalError', 500);
  };
  await deliver(sink, events(name, 0, 3));
  expect([calls, ...idsOf(await read(name))]).toEqual([4, 'e0', 'e1', 'e2']);
});

test('an entry that the queue refuses is named once all before it are sent', async () => {
  const name = uniqueName();
  const refusal = { Code: 'InvalidMessageContents', SenderFault: true };
  gate.intercept = (_, input) => input.Entries && failSome(input, ({ Id }) => Id === '3', refusal);
  const failure = await attemptFailure(name, await settings(name), events(name, 0, 8, ['a', 'a', 'a', 'b']));
  expect(failure).toMatchObject({ kind: 'rejected', index: 3, delivered: 3 });
  expect(idsOf(await read(name))).toEqual(['e0', 'e1', 'e2']);
});

test('keeps to the queue’s own limit of size', async () => {
  const name = uniqueName();
  gate.intercept = (operation) =>
    operation === 'GetQueueAttributes' ? { Attributes: { MaximumMessageSize: '1024' } } : undefined;
  const batch = events(name, 0, 2).map((message, n) => padded(message, 700 + n * 250));
  expect(await attemptFailure(name, await settings(name), batch)).toMatchObject({ kind: 'rejected', index: 1 });
});

test('splits large messages over calls', async () => {
  const name = uniqueName();
  const batch = events(name, 0, 5).map((message) => padded(message, 100_000));
  await (await openSink(name, await settings(name, { order: 'key' }))).write(batch, never);
  expect(idsOf(await read(name)).sort()).toEqual(idsOf(batch));
});

test('a queue that is missing, not FIFO or not named is refused', async () => {
  const name = uniqueName();
  const missing = await failureOf(openSink(name, settingsFor(emulator.queueUrl(name))));
  expect(missing).toMatchObject({ kind: 'fatal', message: expect.stringContaining('does not exist') });
  expect((await failureOf(makeSink(name, settingsFor(`${emulator.url}/0/standard`)))).message).toContain('FIFO');
  expect((await failureOf(makeSink(name, settingsFor('')))).message).toContain('sink.sqs.queue.url');
});
