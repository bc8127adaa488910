import { beforeAll, expect, test } from 'vitest';
import { certificates, proxy, uniqueName } from '../rig/index.js';
import { merge } from '../support/merge.js';
import { gateway, KEYS, kinesisEmulator } from './support/aws.js';
import { awsCases, awsTarget } from './support/aws-cases.js';
import { conformance, tlsConformance } from './support/conformance.js';
import { attemptFailure, events, failureOf, idsOf, makeSink, never, openSink, padded } from './support/sinks.js';

let emulator, gate, secureGate, link, files;

const settings = (name, extra) => ({
  type: 'kinesis',
  kinesis: merge({ stream: { name }, aws: { ...KEYS, endpoint: `http://127.0.0.1:${link.port}` } }, extra),
});
const read = (name) => emulator.read(name);

beforeAll(async () => {
  [emulator, files] = await Promise.all([kinesisEmulator(), certificates()]);
  [gate, secureGate] = await Promise.all([gateway(emulator), gateway(emulator, files)]);
  link = await proxy(gate.host, gate.port);
  return () => Promise.all([link, gate, secureGate, emulator].map((each) => each.close()));
});

conformance(() => ({ ...awsTarget('kinesis', link, emulator), settings }), { volume: 120 });

tlsConformance({
  files: () => files,
  secure: (name, tls) => settings(name, { tls, aws: { endpoint: secureGate.url } }),
  stored: read,
});

awsCases({
  gate: () => gate,
  settings,
  read,
  sizeOf: (input) => input.Records?.length,
  async failSome(input, fails) {
    const failing = input.Records.map(fails);
    const Records = input.Records.filter((_, at) => !failing[at]);
    const stored = Records.length > 0 ? (await emulator.call('PutRecords', { ...input, Records })).Records : [];
    const failure = { ErrorCode: 'ProvisionedThroughputExceededException', ErrorMessage: 'Rate exceeded' };
    return { Records: failing.map((failed) => (failed ? failure : stored.shift())) };
  },
});

test('creates the stream with its shards, and spreads keys over them', async () => {
  const name = uniqueName();
  const sink = await openSink(name, settings(name, { order: 'key', stream: { shardcount: 3 } }));
  await sink.write(
    events(name, 0, 60).map((message, n) => ({ ...message, key: `${n}` })),
    never,
  );
  expect(new Set((await read(name)).map(({ shard }) => shard)).size).toBe(3);
});

test('a flat row goes in an envelope, since it does not name its table', async () => {
  const name = uniqueName();
  const sink = await openSink(name, { ...settings(name), format: 'flat' });
  const sent = [];
  gate.intercept = (_, input) => void sent.push(...(input.Records ?? []));
  await sink.write(
    [{ id: 'e1', topic: 'p.t', key: '{"n":1}', value: '{"n":1,"v":2}', headers: null, table: 't' }],
    never,
  );
  expect(sent.map(({ Data }) => JSON.parse(Buffer.from(Data, 'base64')))).toEqual([
    { topic: 'p.t', key: { n: 1 }, value: { n: 1, v: 2 }, headers: { 'hypertail-id': 'e1' } },
  ]);
});

test('asks for an on-demand stream without a number of shards', async () => {
  const name = uniqueName();
  let asked;
  gate.intercept = (operation, input) => {
    if (operation !== 'CreateStream') return undefined;
    asked = input;
    // The emulator has no such mode.
    return emulator.call(operation, { StreamName: name, ShardCount: 1 });
  };
  await openSink(name, settings(name, { stream: { mode: 'ON_DEMAND' } }));
  expect(asked).toEqual({ StreamName: name, StreamModeDetails: { StreamMode: 'ON_DEMAND' } });
});

test('a missing stream is not created by a check, nor against the setting', async () => {
  const name = uniqueName();
  await openSink(name, settings(name), { readOnly: true });
  const failure = await failureOf(openSink(name, settings(name, { stream: { create: false } })));
  expect(failure).toMatchObject({ kind: 'fatal', message: `the Kinesis stream ${name} does not exist` });
  expect(await failureOf(makeSink(name, settings('')))).toMatchObject({ remedy: 'Set sink.kinesis.stream.name.' });
});

test('a record that only the stream finds too large is named', async () => {
  const name = uniqueName();
  const [small, large] = events(name, 0, 2, ['a', 'b']);
  const roomy = settings(name, { maxmessagesize: 2 * 1024 * 1024 });
  const failure = await attemptFailure(name, roomy, [small, padded(large, 1024 * 1024)]);
  expect(failure).toMatchObject({ kind: 'rejected', index: 1, delivered: 0 });
  expect(failure.message.length).toBeLessThan(200);
});

test('long topics get distinct partition keys, and a tombstone keeps its key', async () => {
  const name = uniqueName();
  const [first, second, third] = events(name, 0, 3);
  const long = 't'.repeat(300);
  const batch = [
    { ...first, topic: `${long}1` },
    { ...second, topic: `${long}2` },
    { ...third, value: null },
  ];
  await (await openSink(name, settings(name))).write(batch, never);
  const records = await read(name);
  expect(new Set(records.map(({ topic }) => topic)).size).toBe(3);
  expect(idsOf(records.filter(({ id }) => id)).sort()).toEqual(['e0', 'e1']);
  expect(JSON.parse(records.find(({ id }) => !id).value)).toMatchObject({ key: { id: 2 }, value: null });
});
