import { once } from 'node:events';
import { existsSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder, uniqueName, waitFor } from '../rig/index.js';
import { eachLine } from '../support/program.js';
import { conformance } from './support/conformance.js';
import { hostedSink } from './support/hosted.js';
import { fromEnvelope } from './support/receiver.js';
import { events, failureOf, padded } from './support/sinks.js';

const folder = scratchFolder('stdout');
const debezium = { type: 'stdout', format: 'debezium' };
const toFile = (name, settings) => hostedSink(settings, openSync(join(folder, name), 'a'));
const linesOf = (name) => readFileSync(join(folder, name), 'utf8').split('\n').slice(0, -1);

conformance(
  () => ({
    settings: () => debezium,
    makeSink: toFile,
    read: (name) => linesOf(name).map((line) => fromEnvelope(JSON.parse(line))),
  }),
  { isLocal: true },
);

const plain = { ...events('p', 0, 1)[0], value: '{"payload":{"n":9007199254740993}}' };
const odd = { ...plain, topic: 'a"b', key: Uint8Array.of(0, 255), value: null, headers: { h: 'é' } };
const oddLine = '{"topic":"a\\"b","key":"AP8=","value":null,"headers":{"h":"é","hypertail-id":"e0"}}';

test.each([
  [{}, plain.value],
  [{ stdout: { ids: true } }, '{"payload":{"n":9007199254740993},"hypertail-id":"e0"}'],
  [debezium, `{"topic":"p.public.a","key":{"id":0},"value":${plain.value},"headers":{"hypertail-id":"e0"}}`],
])('the lines of %j', async (settings, line) => {
  const name = uniqueName();
  const sink = await toFile(name, settings);
  await sink.open();
  await sink.write([plain, odd]);
  expect(linesOf(name)).toEqual([line, oddLine]);
});

test.each(['{"torn', '{"whole":1}\n'])('starts on a line of its own in a file that ends with %j', async (text) => {
  const name = uniqueName();
  writeFileSync(join(folder, name), text);
  const sink = await toFile(name, {});
  await sink.open();
  await sink.write([plain]);
  expect(linesOf(name)).toEqual([text.trim(), plain.value]);
});

/** A write of more than a pipe holds, to a pipe that nobody reads yet. */
async function blocked() {
  const sink = await hostedSink({}, 'pipe');
  await sink.open();
  const batch = events('p', 0, 40).map((message, n) => padded(message, 100_000 + n));
  const writing = sink.write(batch);
  await once(sink.child.stdout, 'readable');
  return { sink, batch, writing };
}

test('confirms a write to a pipe only as the reader takes it', async () => {
  const { sink, batch, writing } = await blocked();
  expect(await Promise.race([writing, sink.loaded().then(() => 'pending')])).toBe('pending');
  const lines = [];
  eachLine(sink.child.stdout, (line) => lines.push(line));
  sink.child.stdout.resume();
  await writing;
  await waitFor(() => lines.length === batch.length);
  expect(lines).toEqual(batch.map(({ value }) => value));
});

test('can be aborted while the reader stalls', async () => {
  const { sink, writing } = await blocked();
  const [failure] = await Promise.all([failureOf(writing), sink.abort()]);
  expect(failure.message).toBe('stopping');
});

test('stops when the reader has gone', async () => {
  const { sink, writing } = await blocked();
  sink.child.stdout.destroy();
  expect(await failureOf(writing)).toMatchObject({
    kind: 'fatal',
    message: expect.stringContaining('standard output'),
  });
});

test.skipIf(!existsSync('/dev/full'))('stops when the disk is full', async () => {
  const sink = await hostedSink({}, openSync('/dev/full', 'w'));
  await sink.open();
  expect(await failureOf(sink.write([plain]))).toMatchObject({
    kind: 'fatal',
    message: expect.stringContaining('ENOSPC'),
  });
});
