import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { loadTypes } from '../../src/catalog/types.ts';
import { SESSION_SETTINGS } from '../../src/postgres/session-settings.ts';
import { postgres } from '../rig/index.js';
import { formatOf, insert, tableOf } from './support/direct.js';
import { CASES, FUNCTIONS, MODES } from './support/oracle.js';
import { EXTENSIONS, USER_TYPES } from './support/samples.js';

const SAMPLES = { seed: Number(process.env.TEST_SEED ?? 1), numRuns: 200 };

let database;

beforeAll(async () => {
  database = await (await postgres('old')).createDatabase({ timescale: false, extensions: EXTENSIONS });
  for (const [name, value] of Object.entries({ ...SESSION_SETTINGS, search_path: 'public' })) {
    await database.query('SELECT set_config($1, $2, false)', [name, value]);
  }
  await database.query(USER_TYPES + FUNCTIONS);
});

afterAll(() => database?.drop());

/** Stores values in a table, and gives its description and what PostgreSQL prints for them. */
async function store(type, inputs) {
  await database.query(`DROP TABLE IF EXISTS sample; CREATE TABLE sample (id int8, v ${type})`);
  const fill = `INSERT INTO sample SELECT id, input::${type} FROM unnest($1::text[]) WITH ORDINALITY AS given (input, id)`;
  await database.query(fill, [inputs]);
  const [column] = await database.rows(
    "SELECT atttypid, atttypmod FROM pg_attribute WHERE attrelid = 'sample'::regclass AND attname = 'v'",
  );
  const types = await loadTypes(database, [column.atttypid]);
  const table = tableOf('sample', { v: { type: types.get(column.atttypid), typmod: column.atttypmod } });
  return { table, printed: await database.rows("SELECT format('%s', v) AS text FROM sample ORDER BY id") };
}

test.each(CASES)('PostgreSQL agrees with every encoding of %s', async (type, input, conditions) => {
  const { table, printed } = await store(type, fc.sample(input, SAMPLES));
  for (const [mode, condition] of Object.entries(conditions)) {
    const format = await formatOf(MODES[mode]);
    const values = format.messages(...printed.map(({ text }) => insert(table, [text]))).map(({ value }) => value);
    const verdicts = await database.rows(
      `SELECT (${condition}) IS TRUE AS holds, format('%s', v) AS value, j::text AS json
       FROM sample JOIN unnest($1::jsonb[]) WITH ORDINALITY AS sent (event, id) USING (id),
         LATERAL (SELECT event #> '{after,v}', event #>> '{after,v}') AS field (j, s),
         LATERAL (SELECT CASE WHEN jsonb_typeof(j) = 'number' THEN j::numeric END) AS number (n)`,
      [values],
    );
    expect(verdicts).toHaveLength(SAMPLES.numRuns);
    expect(verdicts.filter(({ holds }) => !holds).slice(0, 3), mode).toEqual([]);
  }
});
