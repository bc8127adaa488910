import { readFileSync } from 'node:fs';
import { parse } from 'smol-toml';
import { expect, test } from 'vitest';
import { applySetup, command, hypertail, testDatabase, uniqueName } from '../support/index.js';

const page = readFileSync(new URL('../../docs/deployment.md', import.meta.url), 'utf8');
const examples = [...page.split('## Sharding')[1].matchAll(/```toml\n(.*?)```/gs)].map(([, toml]) => parse(toml));

const hypertable = (name) => `
  CREATE TABLE ${name} (id int PRIMARY KEY);
  SELECT create_hypertable('${name}', 'id', chunk_time_interval => 10);`;

const idsOf = ({ lines }) => lines.map(({ payload }) => `${payload.source.table} ${payload.after.id}`);

test('the manual’s two shards divide the tables, and one goes on when the other is torn down', async () => {
  const database = await testDatabase('new');
  await database.query(hypertable('spans') + hypertable('logs'));
  const configs = examples.map(({ postgresql, timescaledb }) => ({
    postgresql: { ...postgresql, connection: database.url, replicationslot: { name: uniqueName() } },
    timescaledb,
    statestorage: { type: 'postgres' },
  }));
  for (const config of configs) await applySetup(config);
  const [spans, rest] = await Promise.all(configs.map(async (config) => (await hypertail(config)).ready()));

  await database.query('INSERT INTO logs VALUES (1); INSERT INTO spans VALUES (1), (11); INSERT INTO logs VALUES (11)');
  await database.query(`${hypertable('later')} INSERT INTO later VALUES (1); INSERT INTO spans VALUES (21)`);
  await spans.until(() => spans.lines.length >= 3);
  await rest.until(() => rest.lines.length >= 3);
  expect(await spans.stop()).toBe(0);
  expect(await command(configs[0], ['teardown'])).toMatchObject({ code: 0 });

  await database.query(
    'INSERT INTO spans VALUES (31); INSERT INTO logs VALUES (21); UPDATE logs SET id = 22 WHERE id = 21',
  );
  await rest.until(() => rest.lines.length >= 5);
  expect(await rest.stop()).toBe(0);
  expect(idsOf(spans)).toEqual(['spans 1', 'spans 11', 'spans 21']);
  expect(idsOf(rest)).toEqual(['logs 1', 'logs 11', 'later 1', 'logs 21', 'logs 22']);
});
