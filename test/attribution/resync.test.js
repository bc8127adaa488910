import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { attributionSchema } from '../../src/attribution/config.ts';
import { Decoder } from '../../src/attribution/events/decoder.ts';
import { slices } from '../../src/attribution/model/collections.ts';
import { formatTime } from '../../src/attribution/model/time.ts';
import { answer } from '../../src/attribution/query/answer.ts';
import { parseRequest } from '../../src/attribution/query/request.ts';
import { Database } from '../../src/attribution/store/database.ts';
import { migrate } from '../../src/attribution/store/migrations.ts';
import { Writer } from '../../src/attribution/store/writer.ts';
import { change, formatOf, tableOf } from '../format/support/direct.js';
import { testDatabase } from '../support/index.js';
import { hasReleased, releasedProgram } from '../support/released.js';
import { changesOf, eventsOf, scramble, sqlOf } from './support/changes.js';
import { chooser, DAY, MIDNIGHT, randomHistory } from './support/history.js';
import { expectRightAnswers } from './support/oracle.js';
import { defaultColumns, mappedColumns } from './support/schemas.js';
import { startAttribution } from './support/service.js';
import { testStage } from './support/stage.js';

const SEED = Number(process.env.TEST_SEED ?? 31);
const [FROM, TO] = [MIDNIGHT, MIDNIGHT + DAY];
const THE_DAY = { column: 'start_time', start: formatTime(BigInt(FROM)), end: formatTime(BigInt(TO)) };

async function resyncEvent(format, { schema, name }, range, before) {
  const resync = change('resync', { table: tableOf(name, {}, { schema }), range, before, transaction: null });
  const [{ id, value }] = (await formatOf({ format })).messages(resync);
  return { id, value, spanId: 'resync' };
}

/**
 * A history with a gap: for a while the changes of the range give no events, until its second snapshot repairs it.
 * Gives the events up to the repair, those from then on, and the SQL of the whole history.
 */
async function repairedHistory(schema, format, range) {
  const steps = randomHistory(SEED, 600);
  const isInRange = (span) => !range || (span.start >= FROM && span.start < TO);
  const [gapAt, repairAt] = steps.flatMap(({ op }, index) => (op === 'snapshot' ? [index] : []));
  steps[repairAt].rows = steps[repairAt].rows.filter(isInRange);
  const changes = changesOf(schema, steps, 1000n);
  const lsnOf = (step) => 1000n + BigInt(8 * step);
  const stepOf = ({ lsn }) => steps[Number(lsn - 1000n) / 8];
  const isLost = (each) =>
    each.lsn > lsnOf(gapAt) && each.lsn < lsnOf(repairAt) && isInRange(stepOf(each).after ?? stepOf(each).before);
  expect(changes.filter((each) => each.op === 'delete' && isLost(each)).length).toBeGreaterThan(3);
  const sent = changes.filter((each) => !isLost(each));
  const earlier = sent.filter(({ lsn }) => lsn < lsnOf(repairAt));
  return {
    sql: `${schema.ddl};${changes.map(sqlOf).join('')}`,
    earlier: eventsOf(earlier, format),
    resync: await resyncEvent(format, schema.tables[0], range, lsnOf(repairAt)),
    later: eventsOf(sent.slice(earlier.length), format),
  };
}

const inNanoseconds = { column: 'began', start: `${FROM}000`, end: `${TO}000` };

test.each([
  ['a range', 'first', 'debezium', defaultColumns(), THE_DAY],
  ['a range', 'last', 'classic', defaultColumns(), THE_DAY],
  ['a range of integers', 'midway', 'debezium', mappedColumns(['Trace', 'id']), inNanoseconds],
  ['the table', 'midway', 'classic', defaultColumns(), null],
])('a resync of %s that comes %s gives right answers (%s)', async (_, when, format, schema, range) => {
  const { sql, earlier, resync, later } = await repairedHistory(schema, format, range);
  const source = await testDatabase('new');
  await source.query(sql);
  const config = attributionSchema.parse({ attribution: { ...schema.settings, database: source.url } });
  const database = new Database(config.attribution, {});
  onTestFinished(() => database.close());
  await migrate(database);

  const events = scramble([...earlier, ...later], chooser(SEED, 'delivery'), { keepRowOrder: true });
  events.splice({ first: 0, midway: events.length >> 1, last: events.length }[when], 0, resync);
  const [decoder, writer] = [new Decoder(config, {}), new Writer(database, config.attribution.attributes)];
  for (const messages of slices(events, 100)) {
    await writer.write(decoder.decode({ lane: '', messages }).edits);
    await writer.fold();
  }
  const service = { ask: (body) => answer(database, parseRequest(body), config.attribution) };
  await expectRightAnswers(service, await source.rows(schema.select), SEED);
});

test('a resync is read for its own table only, and one that cannot be applied is counted', async () => {
  const decoder = new Decoder(attributionSchema.parse({ attribution: { spans: 'public.spans' } }), {});
  const read = async (name, range) => {
    const messages = [await resyncEvent('debezium', { schema: 'public', name }, range, 16n)];
    return decoder.decode({ lane: '', messages });
  };
  const always = { start_us: 0, end_us: Number.MAX_SAFE_INTEGER, position: '0000000000000010' };
  for (const [start, end] of [
    [null, null],
    ['1969-01-01T00:00:00Z', '10000-01-01T00:00:00Z'],
  ]) {
    expect(await read('spans', { ...THE_DAY, start, end })).toEqual({
      edits: [{ op: 'resync', range: always }],
      commitUs: null,
    });
  }
  expect((await read('other', null)).edits).toEqual([]);
  expect((await read('spans', { ...THE_DAY, column: 'stored_at' })).edits).toMatchObject([
    { op: 'reject', reason: expect.stringContaining('deleted spans may remain') },
  ]);
});

test.skipIf(!hasReleased())('what the first release stored opens whole, and can be repaired', async () => {
  const stage = await testStage();
  const { database, broker, schema } = stage;
  const { sql, earlier, resync, later } = await repairedHistory(schema, 'debezium', THE_DAY);
  await database.query(sql);
  const [node, streamer] = await releasedProgram();
  const released = await startAttribution(stage.configWith(), undefined, [
    node,
    join(dirname(streamer), 'attribution.js'),
  ]);
  onTestFinished(released.kill);
  await broker.publish(earlier);
  await stage.settle(released);
  const ever = { start: '2025-01-01T00:00:00Z', end: '2026-01-01T00:00:00Z', group_by: 'tenant', aggregate: 'sum' };
  const { results } = await released.ask(ever);
  await released.stop();
  await broker.trim();

  const service = await (await stage.start()).ready();
  expect(results.length).toBeGreaterThan(2);
  expect((await service.ask(ever)).results).toEqual(results);
  await broker.publish([...later, { ...resync, topic: `${stage.prefix}.resync` }]);
  await stage.settle(service);
  await service.until(async () => (await database.rows('SELECT FROM attribution.resync')).length > 0);
  await expectRightAnswers(service, await database.rows(schema.select), SEED);
});
