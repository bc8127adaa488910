import { expect, test } from 'vitest';
import { slices } from '../../src/attribution/model/collections.ts';
import { eventsOf, scramble, sqlOf } from './support/changes.js';
import { chooser, randomHistory } from './support/history.js';
import { expectRightAnswers, faultsOf } from './support/oracle.js';
import { defaultColumns, mappedColumns, promscale } from './support/schemas.js';
import { testStage } from './support/stage.js';

const FIRST_SEED = Number(process.env.TEST_SEED ?? 1);

const SCHEMAS = {
  'the default columns': defaultColumns,
  Promscale: promscale,
  // An event under these keys does not tell all of a span's identity, so it needs the span's earlier events first.
  'a key without the start': () => ({ ...mappedColumns(['Trace', 'id']), keepRowOrder: true }),
  'a key without the trace': () => ({ ...mappedColumns(['id', 'began']), keepRowOrder: true }),
};

const CASES = [
  ['kafka', 'classic', 'the default columns', 2],
  ['kafka', 'debezium', 'Promscale', 2],
  ['kafka', 'debezium', 'a key without the start', 1],
  ['nats', 'debezium', 'the default columns', 2],
  ['nats', 'classic', 'Promscale', 1],
  ['nats', 'classic', 'a key without the trace', 2],
].map((entry, index) => [...entry, FIRST_SEED + index]);

const WRITING = `
  SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** Kills a service while a batch, which has made all its other writes, waits to record its progress. */
async function killWhileWriting({ database }, service, publish) {
  await database.query('SELECT pg_advisory_lock(1)');
  await publish();
  await service.until(async () => (await database.rows(WRITING)).length > 0);
  await service.kill();
  await database.query('SELECT pg_advisory_unlock(1)');
}

const GATE = `
  CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';
  CREATE TRIGGER gate AFTER INSERT ON attribution.progress EXECUTE FUNCTION gate()`;

test.each(CASES)(
  'shuffled and repeated events across kills give right answers: %s, %s, %s, %i consumers, seed %i',
  async (type, format, schemaName, consumers, seed) => {
    const schema = SCHEMAS[schemaName]();
    const stage = await testStage({ type, format, schema });
    const { database, broker } = stage;
    const services = await Promise.all(Array.from({ length: consumers }, () => stage.start()));
    const changes = stage.changes(randomHistory(seed, 900));
    await database.query(`${schema.ddl};${changes.map(sqlOf).join('')}`);
    for (const service of services) await service.ready();
    await database.query(GATE);

    const random = chooser(seed, 'delivery');
    const events = scramble(eventsOf(changes, format), random, schema);
    const rounds = [...slices(events, Math.ceil(events.length / 12))];
    for (const [round, some] of rounds.entries()) {
      const victim = round % consumers;
      if (round === 3) await killWhileWriting(stage, services[victim], () => broker.publish(some));
      else await broker.publish(some);
      if (round === 8) await services[victim].kill();
      if (!services[victim].running) services[victim] = await (await stage.start()).ready();
    }

    await stage.settle(services[0]);
    const rows = await database.rows(schema.select);
    await expectRightAnswers(services[0], rows, seed);
    const faults = faultsOf(rows);
    expect(Math.min(...Object.values(faults))).toBeGreaterThan(0);
    expect(await services.at(-1).status()).toMatchObject({ ...faults, unresolved_spans: 0, unreadable_events: 0 });
  },
);
