import { expect } from 'vitest';
import { day } from './support/replay.js';
import { APACHE, stage, testOn } from './support/stage.js';

const config = { postgresql: { tables: { includes: ['public.*'] }, snapshot: { initial: 'initial_only' } } };

const GENERATED = `CREATE TABLE g (tenant int, name text, norm text GENERATED ALWAYS AS (lower(name)) STORED,
  PRIMARY KEY (tenant, norm)); INSERT INTO g VALUES (1, 'A')`;

async function keyedEvents(s, ...statements) {
  await s.run(...statements);
  await s.sync();
  return s.lines.map(({ key, value: { op, before, after } }) => ({ op, key, before, after }));
}

testOn(APACHE, 'rows that differ in a generated key column never share a key', async (edition) => {
  const s = await stage(edition, { sql: GENERATED, config });
  await s.start();
  await s.settle('g');
  const events = await keyedEvents(s, "INSERT INTO g VALUES (1, 'B')");
  const streamed = ['a', 'b'].map((norm) => ({ tenant: 1, norm }));
  expect(events.map(({ key }) => key)).toEqual(edition === 'new' ? streamed : [null, null]);
  const { stdout } = await s.command(['check']);
  expect(stdout.includes('its primary key has a generated column')).toBe(edition === 'old');
});

testOn(['old'], 'with identity FULL, its deletes tell the rows apart', async (edition) => {
  const s = await stage(edition, { sql: GENERATED, config, setup: ['--replica-identity', 'full'] });
  await s.start();
  await s.settle('g');
  const events = await keyedEvents(s, 'DELETE FROM g');
  expect(events.at(-1)).toEqual({ op: 'd', key: null, before: { tenant: 1, name: 'A' }, after: null });
});

testOn(APACHE, 'a deferrable key is no event key, so shifting it loses no row', async (edition) => {
  const sql = 'CREATE TABLE d (id int PRIMARY KEY DEFERRABLE); ALTER TABLE d REPLICA IDENTITY FULL';
  const s = await stage(edition, { sql, config });
  expect((await s.command(['check'])).stdout).toContain('its primary key is deferrable, so rows can share it');
  await s.start();
  await s.settle('d');
  const events = await keyedEvents(s, 'INSERT INTO d VALUES (1), (2)', 'UPDATE d SET id = id + 1');
  expect(events.slice(2)).toEqual([1, 2].map((id) => ({ op: 'u', key: null, before: { id }, after: { id: id + 1 } })));
});

const uuidAt = (n, offsetMs = 0) => `to_uuidv7_boundary(${day(n)} + interval '${offsetMs} ms')`;

testOn(['new'], 'a hypertable on a UUID takes times, and gives them as ranges', async (edition) => {
  const sql = `CREATE TABLE u (id uuid PRIMARY KEY, n int);
    SELECT create_hypertable('u', by_range('id', interval '1 day'));
    INSERT INTO u VALUES (${uuidAt(0)}, 0), (${uuidAt(1, 4)}, 1), (${uuidAt(1, 5)}, 2), (${uuidAt(2, -1)}, 3), (${uuidAt(2)}, 4)`;
  const s = await stage(edition, { sql });
  await s.start();
  const range = ['--from', '2024-01-02T00:00:00.0041Z', '--to', '2024-01-03'];
  expect(await s.command(['snapshot', 'public.u', ...range])).toMatchObject({ code: 0 });
  await s.settle('u');
  await s.run(`SELECT drop_chunks('u', ${day(1)})`);
  await s.sync();
  expect(s.lines.map(({ value }) => value.after?.n ?? value.chunk.range)).toEqual([
    2,
    3,
    { column: 'id', start: '2024-01-01T00:00:00Z', end: '2024-01-02T00:00:00Z' },
  ]);
});
