// What keys do to a running streamer. test/config shows that they are read.
import { expect, test } from 'vitest';
import { hypertail } from '../support/index.js';
import { expectRefusal, metricsDatabase, streaming } from './support.js';

const eventsOf = ({ lines }) => lines.map(({ payload }) => `${payload.op} ${payload.source.table}`);

test('each kind of table has its own events keys, and `always` sends the rows at each start', async () => {
  const database = await metricsDatabase();
  await database.query('CREATE TABLE devices (id int PRIMARY KEY); INSERT INTO devices VALUES (0)');
  const config = streaming(database.url, {
    postgresql: {
      snapshot: { initial: 'always' },
      tables: { includes: ['public.devices'] },
      events: { read: false, insert: false },
    },
  });
  for (const id of [1, 2]) {
    const streamer = await (await hypertail(config, { env: { TIMESCALEDB_EVENTS_DELETE: 'false' } })).ready();
    await streamer.until(() => streamer.stderr.includes('Finished the snapshot of public.metrics'));
    for (const table of ['metrics', 'devices']) {
      await database.query(`INSERT INTO ${table} VALUES (${id}); DELETE FROM ${table} WHERE id = ${id}`);
    }
    await streamer.until(() => eventsOf(streamer).includes('d devices'));
    expect(await streamer.stop()).toBe(0);
    expect(eventsOf(streamer)).toEqual(['r metrics', 'c metrics', 'd devices']);
  }
});

test.for(['publication', 'replicationslot'])('with postgresql.%s.create off, nothing is made', async (section) => {
  const database = await metricsDatabase();
  const env = { [`POSTGRESQL_${section.toUpperCase()}_CREATE`]: 'false' };
  const says = `postgresql\\.${section}\\.create = true`;
  await expectRefusal({ config: streaming(database.url), env, code: 16, says });
  const made =
    'SELECT FROM pg_publication UNION ALL SELECT FROM pg_replication_slots WHERE database = current_database()';
  expect(await database.rows(made)).toEqual([]);
});

test('a classic logger’s name sets the level of that part alone', async () => {
  const logging = { level: 'error', loggers: { Replicator: { level: 'info' } } };
  const streamer = await (await hypertail(streaming((await metricsDatabase()).url, { logging }))).ready();
  expect(await streamer.stop()).toBe(0);
  expect(streamer.stderr).toMatch(/^(\[\S+\] \[INFO\] \[Replicator\] .*\n)+$/);
});
