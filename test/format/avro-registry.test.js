import { expect, test } from 'vitest';
import { explain } from '../../src/errors.ts';
import { freePort } from '../rig/index.js';
import { builtIn, change, failureOf, formatOf, insert, tableOf } from './support/direct.js';
import { faultyRegistry } from './support/faulty-registry.js';
import { schemaIdOf } from './support/registry.js';

const table = tableOf('t', { id: 'int4!', v: 'text' }, { primaryKey: ['id'] });
const row = insert(table, ['1', 'a']);
const { signal } = new AbortController();
const avro = (registry, more) => formatOf({ format: 'debezium', encoding: 'avro', registry, ...more });
const answer = (status, body) => (response) => response.writeHead(status).end(body);

test('a schema is registered once, when its first event comes, with the user’s credentials', async () => {
  const registry = await faultyRegistry();
  const format = await avro({ url: `${registry.url}/base/`, username: 'alice', password: 'secret' });
  format.validate([table]);
  expect(format.prepare(change('begin'), signal)).toBeUndefined();
  await format.prepare(row, signal);
  expect(format.prepare(row, signal)).toBeUndefined();
  expect(registry.requests).toMatchObject([
    { path: '/base/subjects/p.public.t-key/versions', authorization: `Basic ${btoa('alice:secret')}` },
    { path: '/base/subjects/p.public.t-value/versions' },
  ]);
  const [{ key, value }] = format.messages(row);
  expect([...key]).toEqual([0, 0, 0, 0, 0, 2]);
  expect(schemaIdOf(value)).toBe(1);
});

test('tables that share a topic have a subject each', async () => {
  const registry = await faultyRegistry();
  const format = await avro({ url: registry.url }, { rules: { all: { tables: { includes: ['*.*'] }, topic: 'all' } } });
  await format.prepare(insert({ ...table, name: '1 a' }, ['1', 'a']), signal);
  expect(registry.requests.map(({ subject }) => subject)).toEqual([
    'all-p.public._1_a.Key',
    'all-p.public._1_a.Envelope',
  ]);
});

test('a decimal is Avro’s decimal, with what Kafka Connect needs to restore its schema', async () => {
  const registry = await faultyRegistry();
  const typmod = (10 << 16) + 2 + 4;
  const priced = tableOf('t', { v: { type: builtIn('numeric'), typmod } });
  await (await avro({ url: registry.url })).prepare(insert(priced, ['1.00']), signal);
  const type = {
    type: 'bytes',
    logicalType: 'decimal',
    scale: 2,
    precision: 10,
    'connect.name': 'org.apache.kafka.connect.data.Decimal',
    'connect.version': 1,
    'connect.parameters': { scale: '2', 'connect.decimal.precision': '10' },
  };
  expect(JSON.parse(registry.schemas[0]).fields[0].type[1].fields).toEqual([
    { name: 'v', type: ['null', type], default: null },
  ]);
});

test.each([
  ['an outage', answer(503, '<html>'), true, 'answered 503'],
  ['throttling', answer(429), true, 'answered 429'],
  ['a cut connection', (response) => response.destroy(), true, 'Cannot reach'],
  ['silence', () => {}, true, 'no answer in 1 s'],
  ['a wrong password', answer(401, '{"message":"Unauthorized"}'), false, 'sink.registry.password'],
  ['an incompatible schema', answer(409, '{"message":"type mismatch"}'), false, 'type mismatch. The table has changed'],
  ['another kind of server', answer(200, 'welcome'), false, 'without an id'],
])('%s is reported, and registering carries on afterwards', async (name, fault, retryable, text) => {
  const registry = await faultyRegistry();
  const format = await avro({ url: registry.url, username: 'alice', password: 'secret', timeout: 1 });
  registry.faults.push(...Array(name.includes('incompatible') ? 2 : 1).fill(fault));
  const failure = await format.prepare(row, signal).catch((error) => error);
  expect(failure.retryable).toBe(retryable);
  expect(explain(failure)).toContain(text);
  expect(explain(failure)).not.toContain('secret');
  await format.prepare(row, signal).catch(() => format.prepare(row, signal));
  expect(format.messages(row)).toHaveLength(1);
});

test('losing the race to create a subject is no failure', async () => {
  const registry = await faultyRegistry();
  const format = await avro({ url: registry.url });
  registry.faults.push(answer(409, '{"message":"already exists"}'));
  await format.prepare(row, signal);
  expect(format.messages(row)).toHaveLength(1);
});

test('a registry that is down is worth a retry, and a stop ends the wait for a silent one', async () => {
  const down = await avro({ url: `http://127.0.0.1:${await freePort()}` });
  await expect(down.prepare(row, signal)).rejects.toMatchObject({ retryable: true });
  const registry = await faultyRegistry();
  const stop = new AbortController();
  registry.faults.push(() => stop.abort(new Error('stopping')));
  await expect((await avro({ url: registry.url, timeout: 3600 })).prepare(row, stop.signal)).rejects.toThrow(
    'stopping',
  );
});

test('settings and columns that Avro cannot work with are refused', async () => {
  await expect(avro({})).rejects.toThrow('Avro needs sink.registry.url');
  await expect(avro({ url: 'http://alice:secret@127.0.0.1' })).rejects.toThrow(/^(?!.*secret).*without credentials/);
  await expect(formatOf({ encoding: 'avro' })).rejects.toThrow('the classic format');
  const format = await avro({ url: 'http://127.0.0.1' });
  const failure = failureOf(() => format.validate([tableOf('t', { 'a b': 'text', a_b: 'text' })]));
  expect(failure.message).toContain('"a b" and "a_b" of p.public.t.Value would both be a_b');
});
