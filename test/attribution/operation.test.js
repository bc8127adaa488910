import kafkajs from 'kafkajs';
import { describe, expect, test } from 'vitest';
import { nats, postgres, proxy, withUrl } from '../rig/index.js';
import { testDatabase } from '../support/index.js';
import { eventsOf } from './support/changes.js';
import { DAY, inserts, MIDNIGHT, spanAt } from './support/history.js';
import { promscale } from './support/schemas.js';
import { runAttribution } from './support/service.js';
import { testStage } from './support/stage.js';

const EVER = { start: '2000-01-01T00:00:00Z', end: '2100-01-01T00:00:00Z', group_by: 'service', aggregate: 'sum' };

/** Each service's total and wait. */
async function times(service, more) {
  const { results } = await service.ask({ ...EVER, ...more });
  return Object.fromEntries(results.map(({ key, total_ms, wait_ms }) => [key, [total_ms, wait_ms]]));
}

const [PARENT, CHILD] = [spanAt(1, null, [0, 100]), spanAt(2, 1, [20, 60])];
const BOTH = { 'service 1': [100, 40], 'service 2': [40, 0] };

const isReady = async (service) => (await fetch(`${service.url}/readyz`)).ok;

test('what cannot be read is counted once, and the rest goes on', async () => {
  const stage = await testStage();
  const service = await stage.start();
  const broken = [spanAt(3, 1, [70, 60]), spanAt(4, 1, [70, null])];
  const cycle = [spanAt(5, 6, [0, 10]), spanAt(6, 5, [0, 4]), spanAt(7, 7, [0, 10], { service: 'a\0\ud800' })];
  const events = eventsOf(stage.changes(inserts([PARENT, CHILD, ...broken, ...cycle])), 'debezium');
  const [{ value: good, table }] = events;
  const unreadable = [
    'not JSON',
    '[]',
    good.replace('"span_id":1', '"span_id":null'),
    good.replace(/"2025[^"]*"/, '"infinity"'),
  ];
  const garbage = unreadable.map((value, index) => ({ id: `7FFFFFFFFFFFFFFF:${index}`, table, value }));
  const deep = `{\\"http.route\\":${'['.repeat(50_000)}${']'.repeat(50_000)}}`;
  events[0].value = good.replace('"attributes":"{}"', `"attributes":"${deep}"`);
  await stage.broker.publish([...garbage, ...events, ...garbage, ...events]);
  await stage.settle(service);

  expect(await times(service)).toEqual({
    ...BOTH,
    'service 5': [10, 4],
    'service 6': [4, 4],
    'a\ufffd\ufffd': [10, 0],
  });
  expect(await service.status()).toMatchObject({ malformed_spans: 2, spans_in_cycles: 3, unreadable_events: 4 });
  expect(await (await fetch(`${service.url}/metrics`)).text()).toContain('hypertail_attribution_malformed_spans 2\n');
  expect(service.stderr).toContain('its column span_id is missing');
});

test('a Promscale span is counted at once, and gets its names when its lookup rows arrive or change', async () => {
  const stage = await testStage({ schema: promscale() });
  const service = await stage.start();
  const changes = stage.changes(inserts([PARENT, { ...CHILD, kind: 'consumer' }]));
  const events = eventsOf(changes, 'debezium');
  const deliver = (some) => stage.broker.publish(some).then(() => stage.settle(service));

  await deliver(events.filter(({ table }) => table.name === 'span'));
  expect(await times(service)).toEqual({ null: [140, 40] });
  expect((await service.status()).unresolved_spans).toBe(2);
  await deliver(events.filter(({ table }) => table.name !== 'span'));
  expect(await times(service)).toEqual({ 'service 1': [100, 0], 'service 2': [40, 0] });
  expect((await service.status()).unresolved_spans).toBe(0);

  const [{ table, after, lsn }] = changes;
  await deliver(
    eventsOf([{ op: 'update', table, before: after, after: { ...after, value: '"new"' }, lsn: lsn + 99n }], 'debezium'),
  );
  expect(await times(service)).toEqual({ new: [100, 0], 'service 2': [40, 0] });
});

test('retention deletes old spans and rollups, keeps late ones out, and an answer says so', async () => {
  const stage = await testStage();
  const nowMs = Date.now() - MIDNIGHT / 1000;
  const aged = (id, days) => spanAt(id, null, [nowMs - (days * DAY) / 1000, nowMs - (days * DAY) / 1000 + 5]);
  const first = await stage.start();
  await stage.apply(first, inserts([aged(1, 5), aged(2, 1)]));
  await first.stop();
  const stored = async (table) =>
    (await stage.database.rows(`SELECT DISTINCT service FROM attribution.${table}`)).map((row) => row.service);

  const second = await stage.start({ retention: 2 });
  await second.until(async () => (await stored('span')).length === 1);
  await stage.apply(second, inserts([aged(3, 4)]));
  expect(await times(second)).toEqual({ 'service 2': [5, 0] });
  expect((await second.ask(EVER)).warnings).toEqual([expect.stringContaining('have expired')]);
  expect([await stored('span'), await stored('rollup')]).toEqual([['service 2'], ['service 2']]);
});

describe.each(['kafka', 'nats'])('on %s', (type) => {
  test('it waits for its topic, and reads again what a restored database lacks', async () => {
    const stage = await testStage({ type, create: false });
    const service = await (await stage.start()).ready();
    await stage.broker.create();
    await stage.apply(service, inserts([PARENT, CHILD]));
    expect(await times(service)).toEqual(BOTH);

    await stage.database.query(
      'TRUNCATE attribution.rollup, attribution.pending, attribution.span, attribution.progress',
    );
    await stage.publish(inserts([CHILD]));
    await service.until(async () => 'service 1' in (await times(service)));
    await stage.settle(service);
    expect(await times(service)).toEqual(BOTH);
  });

  test('it warns when the broker has discarded what it had not read', async () => {
    const stage = await testStage({ type });
    const first = await stage.start();
    await stage.settle(first, { partition: 0 });
    expect(await first.stop()).toBe(0);
    await stage.broker.publish([{ table: stage.schema.tables[0], value: 'lost', partition: 0 }]);
    await stage.broker.trim();
    const second = await stage.start();
    await stage.apply(second, inserts([PARENT, CHILD]));
    expect(await times(second)).toEqual(BOTH);
    expect(second.stderr).toContain('discarded messages 2 to 2');
    expect(first.stderr).not.toContain('discarded');
  });

  test('it reads a topic that was deleted and made again from its start', async () => {
    const stage = await testStage({ type });
    const service = await stage.start();
    await stage.apply(service, inserts(Array(20).fill(PARENT)));
    await stage.broker.remove();
    await service.until(() => service.stderr.includes(`Waiting for the broker to have ${stage.prefix}.public.spans`));
    await stage.broker.create();
    await stage.apply(service, inserts([CHILD]));
    expect(await times(service)).toEqual(BOTH);
  });
});

test('two Kafka consumers share the partitions, also those added later', async () => {
  const stage = await testStage({ type: 'kafka' });
  const { admin } = stage.broker;
  const [service] = await Promise.all([stage.start(), stage.start()]);
  async function shares() {
    const groupIds = (await admin.listGroups()).groups
      .map(({ groupId }) => groupId)
      .filter((id) => id.includes(stage.prefix));
    const { groups } = await admin.describeGroups(groupIds);
    const { decode } = kafkajs.AssignerProtocol.MemberAssignment;
    return groups[0].members
      .map((member) => Object.values(decode(member.memberAssignment).assignment).flat().length)
      .join();
  }
  await service.until(async () => (await shares()) === '2,2');
  await admin.createPartitions({ topicPartitions: [{ topic: `${stage.prefix}.public.spans`, count: 6 }] });
  await service.until(async () => (await shares()) === '3,3');
  await stage.apply(service, inserts([PARENT, CHILD]));
  expect(await times(service)).toEqual(BOTH);
});

test('through an outage of the database or of the broker it is not ready, and then catches up', async () => {
  const stage = await testStage();
  const [server, natsUrl] = [await postgres('old'), new URL(stage.broker.sink.nats.address)];
  const links = [await proxy(server.host, server.port), await proxy(natsUrl.hostname, Number(natsUrl.port))];
  const service = await stage.start(
    { database: withUrl(stage.database.url, { hostname: '127.0.0.1', port: links[0].port }) },
    { nats: { address: `nats://127.0.0.1:${links[1].port}` } },
  );
  for (const [index, span] of [PARENT, CHILD].entries()) {
    await service.ready();
    await links[index].cut();
    await stage.publish(inserts([span]));
    await service.until(async () => !(await isReady(service)));
    await links[index].restore();
    await stage.settle(service);
  }
  expect(await times(service)).toEqual(BOTH);
  await service.kill();
  for (const link of links) await link.close();
});

describe('it refuses to start', () => {
  /** Database and broker are real, so that only the fault under test can stop it. */
  async function startOn(database, settings, sink) {
    return runAttribution({
      sink: { type: 'nats', nats: { address: (await nats()).url }, ...sink },
      attribution: { spans: 'public.spans', database: database.url, listen: '127.0.0.1:0', ...settings },
    });
  }

  test.each([
    ['attribution.spans is not set', { spans: '' }],
    ['there is no token', { listen: '0.0.0.0:0' }],
    ['attribution.maxrows', { maxrows: 100_001 }],
    ['cannot read from the stdout sink', {}, { type: 'stdout' }],
  ])('with "%s"', async (message, settings, sink) => {
    const database = await testDatabase('old', { timescale: false });
    expect(await startOn(database, settings, sink)).toMatchObject({
      code: 5,
      stderr: expect.stringContaining(message),
    });
  });

  test.each([
    [
      'is at version 99',
      {},
      'CREATE SCHEMA attribution; CREATE TABLE attribution.migration AS SELECT generate_series(1, 99) AS version',
    ],
    ['"span" already exists', {}, 'CREATE SCHEMA attribution; CREATE TABLE attribution.span ()'],
    ['Use a UTF8 database', { encoding: 'LATIN1' }, 'SELECT'],
  ])('on a database with "%s"', async (message, options, sql) => {
    const database = await testDatabase('old', { timescale: false, ...options });
    await database.query(sql);
    expect(await startOn(database)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  });
});
