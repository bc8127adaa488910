import { expect, test } from 'vitest';
import { sharedPool } from '../e2e/support/pool.js';
import { sqlOf } from './support/changes.js';
import { randomHistory } from './support/history.js';
import { expectRightAnswers } from './support/oracle.js';
import { runAttribution } from './support/service.js';
import { testStage } from './support/stage.js';

const SEED = 5;

test.for([
  ['old', 'transaction'],
  ['new', 'transaction'],
  ['old', 'session'],
  ['new', 'session'],
])('answers are right through the %s PgBouncer in %s mode, and nothing stays in the pool', async ([release, mode]) => {
  const stage = await testStage();
  const { database, schema } = stage;
  // In session mode each of the service's connections keeps a place in the pool.
  const pool = await sharedPool(release, database.url, mode, mode === 'session' ? { size: 12 } : {});
  const { states } = await pool.sessions();
  const history = randomHistory(SEED, 100);
  await database.query(`${schema.ddl};${stage.changes(history).map(sqlOf).join('')}`);

  const service = await stage.start({ database: pool.url, schema: 'Pooled results' });
  await service.ready();
  await stage.apply(service, history);
  await expectRightAnswers(service, await database.rows(schema.select), SEED);
  expect(await database.rows('SELECT FROM "Pooled results".progress')).not.toEqual([]);
  if (mode === 'transaction') expect((await pool.sessions()).states).toEqual(states);
  expect(await service.stop()).toBe(0);
  expect((await pool.sessions()).states).toEqual(states);
});

test.for(['old', 'new'])('the %s PgBouncer in statement mode is refused', async (release) => {
  const stage = await testStage();
  const pool = await sharedPool(release, stage.database.url, 'statement');
  const { states } = await pool.sessions();
  const { code, stderr } = await runAttribution(stage.configWith({ database: pool.url, listen: '127.0.0.1:0' }));
  expect([code, stderr]).toEqual([1, expect.stringMatching(/is in statement mode.* pool_mode = transaction/)]);
  expect((await pool.sessions()).states).toEqual(states);
});
