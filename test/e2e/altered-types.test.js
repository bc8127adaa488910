import { expect } from 'vitest';
import { stage, testOn } from './support/stage.js';

const classic = { postgresql: { tables: { includes: ['public.t'] } }, sink: { format: 'classic' } };

const SQL = `CREATE TYPE pt AS (x int, y text); CREATE TYPE pair AS (a int, b int); CREATE TYPE mood AS ENUM ('ok');
  CREATE DOMAIN place AS pt; CREATE TYPE nest AS (p place, moods mood[]); CREATE TABLE other (n int);
  CREATE TABLE t (id serial PRIMARY KEY, p pt, q pair, n nest[], o other, moods mood[])`;

/** Runs the statements, starts the streamer if it is stopped, and gives `column` of each new event. */
async function valuesAfter(s, column, ...statements) {
  const seen = s.streamer.lines.length;
  await s.run(...statements);
  const [{ id }] = await s.database.rows('SELECT max(id) AS id FROM t');
  if (!s.streamer.running) await s.start();
  await s.streamer.until(() => s.streamer.lines.at(-1)?.payload.after.id === id);
  return s.streamer.lines.slice(seen).map(({ payload }) => payload.after[column]);
}

const put = (column, text) => `INSERT INTO t (${column}) VALUES ('${text}')`;

testOn(['old'], 'a running stream follows ALTER TYPE, at any depth', async (edition) => {
  const s = await stage(edition, { sql: SQL, config: classic });
  await s.start();
  expect(await valuesAfter(s, 'p', put('p', '(1,a)'))).toEqual([{ x: 1, y: 'a' }]);
  const steps = [
    ['ALTER TYPE pt DROP ATTRIBUTE x, ADD ATTRIBUTE w int', 'p', '(hi,4)', { y: 'hi', w: 4 }],
    ['ALTER TYPE pair DROP ATTRIBUTE a, ADD ATTRIBUTE c int', 'q', '(1,2)', { b: 1, c: 2 }],
    ['ALTER TYPE pair RENAME ATTRIBUTE b TO "b""2"', 'q', '(1,2)', { 'b"2': 1, c: 2 }],
    [
      'ALTER TYPE pt ADD ATTRIBUTE v bool',
      'n',
      '{"(\\"(a,1,t)\\",)"}',
      [{ p: { y: 'a', w: 1, v: true }, moods: null }],
    ],
    ['ALTER TABLE other DROP n, ADD s text', 'o', '(hi)', { s: 'hi' }],
    ["ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'", 'moods', '{fine}', ['fine']],
    [
      'ALTER DOMAIN place RENAME TO int4',
      'n',
      '{"(\\"(a,,)\\",{})"}',
      [{ p: { y: 'a', w: null, v: null }, moods: [] }],
    ],
  ];
  for (const [alter, column, text, value] of steps) {
    expect(await valuesAfter(s, column, alter, put(column, text)), alter).toEqual([value]);
  }
  const together = [put('p', '(a,1,t)'), 'ALTER TYPE pt DROP ATTRIBUTE y, ADD ATTRIBUTE z text', put('p', '(2,f,b)')];
  expect(await valuesAfter(s, 'p', together.join(';'))).toEqual([
    { y: 'a', w: 1, v: true },
    { w: 2, v: false, z: 'b' },
  ]);
});

testOn(
  ['new'],
  'in a backlog a value is an object if its attributes can be known, and else its text',
  async (edition) => {
    const s = await stage(edition, { sql: SQL, config: classic });
    await s.start();
    await s.stop();
    const statements = [
      put('p', '(1,a)'),
      'ALTER TYPE pt DROP ATTRIBUTE x, ADD ATTRIBUTE w int',
      put('p', '(hi,4)'),
      'ALTER TYPE pt ADD ATTRIBUTE v bool',
      put('p', '(5,6,t)'),
    ];
    expect(await valuesAfter(s, 'p', ...statements)).toEqual(['(1,a)', { y: 'hi', w: 4 }, { y: '5', w: 6, v: true }]);
  },
);

testOn(['old'], 'the schema of an array of enums gains a new label', async (edition) => {
  const s = await stage(edition, { sql: SQL, config: { ...classic, sink: { schemas: true } } });
  await s.start();
  const allowed = async (count, ...statements) => {
    await s.run(...statements);
    await s.streamer.until(() => s.streamer.lines.length === count);
    const after = s.streamer.lines.at(-1).value.schema.fields.find(({ field }) => field === 'after');
    return after.fields.at(-1).items.parameters.allowed;
  };
  expect(await allowed(1, put('moods', '{ok}'))).toBe('ok');
  expect(await allowed(2, "ALTER TYPE mood ADD VALUE 'new'", put('moods', '{new}'))).toBe('ok,new');
});
