import { expect } from 'vitest';
import { command, testDatabase, uniqueName } from '../support/index.js';

export const SECRET = 'hunter2';

/** Blanks the PG* variables of whoever runs the tests. */
export const CLEAN_ENV = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => name.startsWith('PG'))
    .map((name) => [name, '']),
);

/** Streams the hypertable that `createMetrics` makes. */
export const streaming = (connection, { postgresql, ...rest } = {}) => ({
  postgresql: { connection, replicationslot: { name: uniqueName() }, ...postgresql },
  timescaledb: { hypertables: { includes: ['public.metrics'] } },
  ...rest,
});

/** It has a row, and so its only chunk, before the stream starts. */
export const createMetrics = (database) =>
  database.query(`
    CREATE TABLE metrics (id int PRIMARY KEY, device text, value float8);
    SELECT create_hypertable('metrics', 'id', chunk_time_interval => 1000000);
    INSERT INTO metrics VALUES (0)`);

export async function metricsDatabase() {
  const database = await testDatabase('new');
  await createMetrics(database);
  return database;
}

/** Runs the program and asserts that it ends with one plain message: cause, then remedy. */
export async function expectRefusal({ config, args = [], env, code = 1, says }) {
  const result = await command(config, args, { env: { ...CLEAN_ENV, STATS_PORT: '0', ...env } });
  const lines = result.stderr.trimEnd().split('\n');
  const messages = lines.filter((line) => !/^\[[^\]]+\] \[(INFO|WARN)\]/.test(line));
  expect(messages).toEqual([expect.stringMatching(says)]);
  expect(result.stderr).not.toContain(SECRET);
  expect(result).toMatchObject({ code, stdout: '' });
}
