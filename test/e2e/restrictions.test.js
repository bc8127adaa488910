import { expect } from 'vitest';
import { COLUMNS, createHypertable, day, grid } from './support/replay.js';
import { publicationsOf } from './support/sessions.js';
import { APACHE, stage, testOn } from './support/stage.js';

const config = {
  postgresql: {
    publication: { name: 'mine' },
    tables: { includes: ['public.t', 'public.p'] },
    snapshot: { initial: 'initial_only' },
  },
};

const TABLES = `CREATE TABLE t (${COLUMNS}, secret text DEFAULT 'hush', PRIMARY KEY (ts, dev));
  CREATE TABLE p (LIKE t INCLUDING ALL) PARTITION BY HASH (dev);
  CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 1, REMAINDER 0);
  INSERT INTO t ${grid(0, 0, 2)}; INSERT INTO p ${grid(0, 0, 2)};`;

testOn(APACHE, 'a row filter and a column list hold for copies too, and check names them', async (edition) => {
  const shown = '(ts, dev, val) WHERE (dev > 1)';
  const sql = `${TABLES} CREATE PUBLICATION mine FOR TABLE t ${shown}, p ${shown}
    WITH (publish = 'insert', publish_via_partition_root = true)`;
  const s = await stage(edition, { sql, config });
  const problem = 'leaves out the rows that fail its row filter, the column "secret", updates, deletes, truncates';
  expect((await s.command(['check'])).stdout).toContain(
    `public.t (table): restricted\n  - the publication mine ${problem}`,
  );
  await s.start();
  await s.settle('t', 'p');
  expect((await s.next()).sort()).toEqual(['r public.p 0/2=0', 'r public.t 0/2=0']);
  expect(await s.eventsOf(`INSERT INTO t ${grid(1, 1, 2)}`, 'DELETE FROM t')).toEqual(['c public.t 1/2=0']);
  expect(JSON.stringify(s.lines)).not.toMatch(/secret|hush/);
  expect((await s.gaps()).map(({ kind }) => kind)).toEqual(['restricted', 'restricted']);
});

const REFUSED = [
  ['a hypertable', 'm WHERE (dev > 1)', /does not apply that to new chunks/],
  ['a chunk', '_timescaledb_internal._hyper_1_1_chunk (ts, dev)', /does not apply that to new chunks/],
  ['a partition', 'p0 (ts, dev)', /it is on a partition/],
  ['a table without its key', 't (ts, val)', /leaves out the key column "dev"/],
];

testOn(APACHE, 'a restriction that events could not keep to is refused before anything is made', async (edition) => {
  const sql = `${TABLES} ${createHypertable('m')} INSERT INTO m ${grid(0, 0, 2)}; CREATE PUBLICATION mine`;
  const s = await stage(edition, { sql, level: 'bare', config });
  for (const [what, definition, says] of REFUSED) {
    await s.run(`ALTER PUBLICATION mine SET TABLE ONLY ${definition}`);
    const before = await publicationsOf(s.database);
    for (const args of what === 'a hypertable' ? [['check'], ['run'], ['setup', '--apply']] : [['run']]) {
      const { code, stdout, stderr } = await s.command(args);
      expect([code, stdout + stderr], what).toEqual([16, expect.stringMatching(says)]);
    }
    expect(await publicationsOf(s.database)).toEqual(before);
  }
});

testOn(
  ['new'],
  'a filter on a table that Hypertail has published stops it until the printed remedy',
  async (edition) => {
    const s = await stage(edition, { sql: `${TABLES} CREATE PUBLICATION mine`, level: 'bare', config });
    await s.start();
    await s.settle('t', 'p');
    await s.next();
    await s.run('ALTER PUBLICATION mine ADD TABLE t WHERE (dev > 1)');
    expect(await s.streamer.exited).toBe(16);
    await s.run(/ALTER PUBLICATION .*;/.exec(s.streamer.stderr)[0]);
    await s.start();
    expect(await s.eventsOf(`INSERT INTO t VALUES (${day(1)}, 1, 0), (${day(1)}, 2, 0)`)).toEqual(['c public.t 1/2=0']);
  },
);
