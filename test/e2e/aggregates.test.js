import { expect } from 'vitest';
import { createHypertable, day, grid } from './support/replay.js';
import { FULL, stage, testOn } from './support/stage.js';

const aggregate = (name, source, days) => `
  CREATE MATERIALIZED VIEW ${name} WITH (timescaledb.continuous, timescaledb.materialized_only) AS
  SELECT time_bucket('${days} days', ts) AS ts, dev, sum(val)::int AS val FROM ${source} GROUP BY 1, 2 WITH NO DATA;`;

const sql = `${createHypertable('m')} ${aggregate('daily', 'm', 1)} ${aggregate('weekly', 'daily', 7)}`;
const views = { timescaledb: { hypertables: { includes: ['public.daily', 'public.weekly'] } } };
const refresh = ['daily', 'weekly'].map((name) => `CALL refresh_continuous_aggregate('${name}', NULL, NULL)`);

testOn(FULL, 'with identity FULL, a replay equals each aggregate, by hand and by policy', async (edition) => {
  const s = await stage(edition, { sql, config: views, setup: ['--replica-identity', 'full'] });
  // A setting on the database applies to new connections.
  await s.database.close();
  await s.start();
  await s.run(`INSERT INTO m ${grid(0, 25, 2, 1)}`, ...refresh);
  await s.run('UPDATE m SET val = 2 WHERE dev = 1', `DELETE FROM m WHERE ts > ${day(20)}`, ...refresh);
  const [{ job }] =
    await s.database.rows(`SELECT add_continuous_aggregate_policy('daily', NULL, interval '1 day', interval '1 day',
    initial_start => now() + interval '1 day') AS job`);
  await s.run(`INSERT INTO m ${grid(30, 31, 1, 3)}`, `CALL run_job(${job})`);
  for (const view of ['daily', 'weekly']) await s.expectReplay(view);
  expect(await s.database.rows('SELECT FROM daily WHERE val = 3')).toHaveLength(2);
  expect([...new Set(s.lines.map(({ topic }) => topic))]).toEqual([
    'timescaledb.public.daily',
    'timescaledb.public.weekly',
  ]);
  expect(await s.gaps()).toEqual([]);
});

testOn(
  FULL,
  'without an identity, refreshes keep working, and the topic can name the materialization',
  async (edition) => {
    const s = await stage(edition, { sql, config: { ...views, topic: { aggregates: 'materialization' } } });
    await s.start();
    await s.run(`INSERT INTO m ${grid(0, 0, 1, 1)}`, refresh[0], 'UPDATE m SET val = 2', refresh[0]);
    await s.sync();
    const topic = expect.stringMatching(/^timescaledb\._timescaledb_internal\._materialized_hypertable_\d+$/);
    expect(s.lines).toMatchObject([1, 2].map((val) => ({ topic, value: { op: 'c', after: { val } } })));
    expect(await s.gaps()).toMatchObject(
      ['daily', 'weekly'].map((name) => ({ kind: 'no_replica_identity', table: `public.${name}` })),
    );
  },
);

testOn(
  FULL,
  'an aggregate that is made, filled and renamed while it is down arrives under its names',
  async (edition) => {
    const s = await stage(edition, { sql: `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 1, 1)}` });
    await s.run(aggregate('daily', 'm', 1), refresh[0], 'ALTER MATERIALIZED VIEW daily RENAME TO nightly');
    await s.run(`INSERT INTO m ${grid(1, 1, 1, 2)}`, refresh[0].replace('daily', 'nightly'));
    await s.start();
    expect(await s.next()).toEqual(['c public.daily 0/1=1', 'c public.m 1/1=2', 'c public.nightly 1/1=2']);
  },
);
