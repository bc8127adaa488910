// From SQL on the source, through the real streamer and a broker, to the API.
import { expect, onTestFinished, test } from 'vitest';
import { slices } from '../../src/attribution/model/collections.ts';
import { kafka, nats } from '../rig/index.js';
import { applySetup, command, hypertail, testDatabase } from '../support/index.js';
import { publisher } from './support/brokers.js';
import { changesOf, sqlOf } from './support/changes.js';
import { DAY, inserts, randomHistory, spanAt } from './support/history.js';
import { expectRightAnswers, faultsOf } from './support/oracle.js';
import { defaultColumns, promscale } from './support/schemas.js';
import { pipelineConfig, startAttribution } from './support/service.js';
import { KAFKA_SETTINGS } from './support/stage.js';

const EVER = { start: '2025-01-01T00:00:00Z', end: '2026-01-01T00:00:00Z', group_by: 'service', aggregate: 'count' };

const SCHEMAS = {
  'the default columns': defaultColumns,
  'Promscale with domains': () => promscale('domains'),
  'Promscale with base types': () => promscale('base types'),
};

async function openPipeline({ edition, type, format, schema }) {
  const [source, store] = [await testDatabase(edition), await testDatabase(edition, { timescale: false })];
  await source.query(schema.ddl);
  const config = pipelineConfig({ source, store, type, broker: await { kafka, nats }[type]() });
  const [spans, ...lookups] = schema.tables.map((table) => `${table.schema}.${table.name}`);
  config.timescaledb = { hypertables: { includes: [spans] }, events: { retention: true } };
  config.postgresql.tables = { includes: lookups };
  config.sink.rules.spans.tables.includes = [spans];
  Object.assign(config.sink, { format, schemas: format === 'classic' });
  config.attribution = { ...schema.settings, database: store.url, kafka: KAFKA_SETTINGS };
  const broker = await publisher(type, config.topic.prefix, schema.tables);
  onTestFinished(() => broker.remove().finally(broker.close), 60_000);

  async function startService() {
    const service = await startAttribution(config);
    onTestFinished(service.kill);
    return service;
  }
  const write = (steps) => source.query(changesOf(schema, steps).map(sqlOf).join(''));
  return { source, config, startService, write };
}

const countOf = async (service) => (await service.ask(EVER)).results.reduce((sum, { count }) => sum + count, 0);

test.each([
  ['kafka', 'debezium', 'the default columns', 'requested', 'new'],
  ['nats', 'classic', 'the default columns', 'initial', 'old'],
  ['kafka', 'classic', 'Promscale with domains', 'initial', 'old'],
  ['nats', 'debezium', 'Promscale with base types', 'requested', 'new'],
])('answers equal the source across kills: %s, %s, %s, %s snapshot', async (type, format, name, snapshot, edition) => {
  const schema = SCHEMAS[name]();
  const { source, config, startService, write } = await openPipeline({ edition, type, format, schema });
  const [unstreamed, first, second, third] = slices(randomHistory(11, 800), 200);
  // Only the snapshot can bring what is written now.
  await write(unstreamed);
  if (snapshot === 'initial') config.postgresql.snapshot = { initial: 'initial_only' };
  await applySetup(config);
  let [streamer, service] = await Promise.all([hypertail(config), startService()]);
  await streamer.ready();

  for (const steps of slices(first, 10)) await write(steps);
  await service.until(() => countOf(service));
  await Promise.all([streamer.kill(), service.kill()]);
  await write(second);
  [streamer, service] = await Promise.all([hypertail(config), startService()]);
  await streamer.ready();
  for (const table of snapshot === 'requested' ? schema.tables : []) {
    expect(await command(config, ['snapshot', `${table.schema}.${table.name}`])).toMatchObject({ code: 0 });
  }
  for (const steps of slices(third, 10)) await write(steps);

  // Neither the snapshot nor the streamer's last batch says when it is whole, so the comparison is tried until it holds.
  const rows = await source.rows(schema.select);
  const isRight = async () => {
    expect(await service.status()).toMatchObject({ ...faultsOf(rows), unresolved_spans: 0, unreadable_events: 0 });
    expect(await countOf(service)).toBe(rows.length - faultsOf(rows).malformed_spans);
    await expectRightAnswers(service, rows, 11);
    return true;
  };
  await service.until(isRight, { what: 'right answers', intervalMs: 200 });
});

test.each([
  ['after setup', true],
  ['without setup, when new chunks are copied', false],
])('a dropped chunk leaves the results as they are, and a truncate clears them: %s', async (_, isSetUp) => {
  // The classic format tells of the drop in the spans' own topic.
  const options = { edition: 'new', type: 'kafka', format: 'classic', schema: defaultColumns() };
  const { source, config, startService, write } = await openPipeline(options);
  config.sink.delivery = 'exactly_once';
  config.sink.kafka.topics.partitions = 1;
  if (isSetUp) await applySetup(config);
  const [streamer, service] = await Promise.all([hypertail(config), startService()]);
  await streamer.ready();
  const onDay = (day) => spanAt(day + 1, null, [(day * DAY) / 1000, (day * DAY) / 1000 + 5]);
  const shows = (keys) => async () =>
    String((await service.ask(EVER)).results.map(({ key }) => key).sort()) === String(keys);

  await write(inserts([onDay(0), onDay(1)]));
  await service.until(shows(['service 1', 'service 2']));
  expect(await source.rows(`SELECT drop_chunks('spans', TIMESTAMPTZ '2025-03-11Z')`)).toHaveLength(1);
  // Once this span shows, the drop before it has been read.
  await write(inserts([onDay(2)]));
  await service.until(shows(['service 1', 'service 2', 'service 3']));
  await write([{ op: 'truncate' }, ...inserts([onDay(3)])]);
  await service.until(shows(['service 4']));

  const [{ now }] = await source.rows('SELECT clock_timestamp() AS now');
  await write([{ op: 'delete', before: onDay(3) }]);
  await service.completeUntil(now.getTime());
  expect((await service.ask(EVER)).results).toEqual([]);
  expect(await service.status()).toMatchObject({ unreadable_events: 0 });
});

test('a repair removes the spans whose deletes were missed, and keeps those outside its range', async () => {
  const options = { edition: 'new', type: 'kafka', format: 'debezium', schema: defaultColumns() };
  const { source, config, startService, write } = await openPipeline(options);
  config.timescaledb.events.delete = false;
  await applySetup(config);
  const [streamer, service] = await Promise.all([hypertail(config), startService()]);
  await streamer.ready();
  const nextDay = spanAt(4, null, [DAY / 1000, DAY / 1000 + 5]);
  await write(inserts([spanAt(1, null, [0, 100]), spanAt(2, 1, [10, 30]), spanAt(3, 1, [50, 90]), nextDay]));
  await source.query('DELETE FROM spans WHERE span_id IN (3, 4)');
  const waits = async () => (await service.ask(EVER)).results.map(({ key, wait_ms }) => `${key}: ${wait_ms}`).join();
  await service.until(async () => (await waits()) === 'service 1: 60,service 3: 0,service 2: 0,service 4: 0');

  const repair = ['repair', 'public.spans', '--from', '2025-03-10', '--to', '2025-03-11'];
  expect(await command(config, repair)).toMatchObject({ code: 0 });
  await service.until(async () => (await waits()) === 'service 1: 20,service 2: 0,service 4: 0');
  expect(await service.status()).toMatchObject({ unreadable_events: 0 });
});
