import { expect, onTestFinished, test } from 'vitest';
import { attributionSchema } from '../../src/attribution/config.ts';
import { Decoder } from '../../src/attribution/events/decoder.ts';
import { answer } from '../../src/attribution/query/answer.ts';
import { parseRequest } from '../../src/attribution/query/request.ts';
import { Database } from '../../src/attribution/store/database.ts';
import { migrate } from '../../src/attribution/store/migrations.ts';
import { Writer } from '../../src/attribution/store/writer.ts';
import { testDatabase } from '../support/index.js';
import { changesOf, eventsOf, sqlOf } from './support/changes.js';
import { randomHistory } from './support/history.js';
import { expectRightAnswers } from './support/oracle.js';
import { defaultColumns, promscale } from './support/schemas.js';

const WRITERS = 4;
const SEED = Number(process.env.TEST_SEED ?? 21);

test.each([
  ['traces and rollups', defaultColumns, false],
  ['lookup rows', promscale, true],
])('writers that race for the same %s give right answers', async (_, makeSchema, lookupsLast) => {
  const schema = makeSchema();
  const source = await testDatabase('new');
  const changes = changesOf(schema, randomHistory(SEED, 500));
  await source.query(`${schema.ddl};${changes.map(sqlOf).join('')}`);
  const config = attributionSchema.parse({ attribution: { ...schema.settings, database: source.url } });
  const settings = config.attribution;
  const database = new Database(settings, {});
  onTestFinished(() => database.close());
  await Promise.all(Array.from({ length: WRITERS }, () => migrate(database)));

  // Each trace's events stand together, and each writer takes the next one.
  const traceOf = ({ value }) => /"trace_id":"([^"]+)"/.exec(value)?.[1] ?? '';
  const queue = eventsOf(changes, 'classic').sort((a, b) => traceOf(a).localeCompare(traceOf(b)));
  if (lookupsLast) queue.reverse();
  const decoder = new Decoder(config, {});
  async function work() {
    const writer = new Writer(database, settings.attributes);
    while (queue.length > 0) {
      await writer.write(decoder.decode({ lane: '', messages: [queue.shift()] }).edits);
      if (queue.length % 50 === 25) await writer.fold();
    }
  }
  await Promise.all(Array.from({ length: WRITERS }, work));

  expect(await source.rows('SELECT FROM attribution.rollup LIMIT 1')).toHaveLength(1);
  const service = { ask: (body) => answer(database, parseRequest(body), settings) };
  await expectRightAnswers(service, await source.rows(schema.select), SEED);
});
