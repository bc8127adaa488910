// What the sinks hold after the compiled program was killed at work.

import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Audit } from '../chaos/audit.js';
import { compare, HYPERTABLES, PLAIN_TABLES, SCHEMA, Writers } from '../chaos/workload.js';
import { kafka, nats, withUrl } from '../rig/index.js';
import { applySetup, hypertail, testDatabase, uniqueName, waitFor } from '../support/index.js';
import { merge } from '../support/merge.js';
import { BARE_EVENTS, broker, insertRows, numbersOf, setUp } from './support/places.js';
import { tap } from './support/tap.js';

describe.each(['kafka', 'nats', 'redis', 'plugin'])('exactly-once to %s', (type) => {
  const ROWS = 24_000;

  test('each row arrives once and in order, after two SIGKILLs inside their transaction', async () => {
    const { database, config, read, count } = await setUp(type, { ...BARE_EVENTS, delivery: 'exactly_once' });
    // The source is held up at a marked row, so that however late a kill comes, it is inside the transaction.
    const { hostname, port } = new URL(database.url);
    const source = await tap(hostname, Number(port));
    const held = merge(config, { postgresql: { connection: withUrl(database.url, { port: source.port }) } });
    for (const share of [0.5, 1]) {
      const mark = ROWS * share;
      source.holdAt(`row ${mark}.`);
      const streamer = await (await hypertail(held)).ready();
      if (share < 1) await database.query(insertRows(1, ROWS, "'row ' || n || '.'"));
      await streamer.until(async () => (await count()) > mark - ROWS / 3);
      expect(await streamer.kill()).toBe('SIGKILL');
    }
    expect((await read()).length).toBeLessThan(ROWS);

    const streamer = await hypertail(config);
    await database.query(insertRows(ROWS + 1, ROWS + 1));
    await streamer.until(async () => (await count()) > ROWS);
    const numbers = await streamer.until(async () => {
      const all = numbersOf(await read());
      return all.at(-1) === ROWS + 1 && all;
    });
    expect(await streamer.stop()).toBe(0);
    expect([numbers.length, numbers.findIndex((n, at) => n !== at + 1)]).toEqual([ROWS + 1, -1]);
  });
});

test.each(['kafka', 'nats', 'redis'])(
  'a snapshot to %s sends each row once, after a SIGKILL inside a piece',
  async (type) => {
    const ROWS = 3000;
    const rows = insertRows(1, ROWS, "'row ' || n || '.'");
    const { database, config, read, count } = await setUp(type, { ...BARE_EVENTS, delivery: 'exactly_once' }, rows);
    const { hostname, port } = new URL(database.url);
    const source = await tap(hostname, Number(port));
    source.holdAt('row 2000.');
    const snapshot = { initial: 'always' };
    const connection = withUrl(database.url, { port: source.port });
    const killed = await hypertail(merge(config, { postgresql: { connection, snapshot } }));
    await killed.until(async () => (await count()) > 500);
    await killed.kill();
    expect((await read()).length).toBeLessThan(2000);

    const streamer = await hypertail(merge(config, { postgresql: { snapshot } }));
    await streamer.until(() => streamer.stderr.includes('Finished the snapshot'));
    expect(await streamer.stop()).toBe(0);
    const numbers = numbersOf(await read());
    expect([numbers.length, numbers.findIndex((n, at) => n !== at + 1)]).toEqual([ROWS, -1]);
  },
);

test('with four writers, new chunks every second and ten SIGKILLs, a replay of each sink equals the tables', async () => {
  const KILLS = 10;
  const database = await testDatabase('new');
  await database.query(SCHEMA);

  async function stream(type, server) {
    const prefix = uniqueName();
    const runs = [];
    const lines = () => runs.flatMap((run) => run.lines);
    const options = { prefix, tables: [...HYPERTABLES, ...PLAIN_TABLES], partitions: 3 };
    const place = server
      ? await broker(type, server, options, { timeout: 60 })
      : { count: () => lines().length, read: (take) => lines().map(({ value }) => take(JSON.stringify(value))) };
    const config = {
      postgresql: { connection: database.url, replicationslot: { name: prefix }, tables: { includes: PLAIN_TABLES } },
      timescaledb: { hypertables: { includes: HYPERTABLES } },
      topic: { prefix },
      sink: { ...place.sink, ...BARE_EVENTS, tombstone: false },
    };
    await applySetup(config);
    const start = async () => runs[runs.push(await hypertail(config)) - 1].ready();
    return { type, place, start, streamer: await start() };
  }
  const streams = [await stream('stdout'), await stream('kafka', await kafka()), await stream('nats', await nats())];

  const writers = new Writers(2, () => database.url);
  let isWriting = true;
  // Time follows the id, so using up a chunk's ids sends the writers on to new chunks.
  // Rows and chunks have a limit, or a slow machine would make itself ever more work.
  const pacing = (async () => {
    for (let second = 0; isWriting && second < 60; second++, await sleep(1000)) {
      writers.allowance = Math.min(writers.committed + 1000, 20_000);
      await database.query("SELECT count(nextval('ids')) FROM generate_series(1, 5000)");
    }
  })();
  function stopWriting() {
    isWriting = false;
    return Promise.all([pacing, writers.stop()]);
  }
  onTestFinished(stopWriting);

  await Promise.all(
    streams.map(async (each) => {
      for (let kills = 0; kills < KILLS; kills++) {
        const before = await each.place.count();
        await each.streamer.until(async () => (await each.place.count()) > before);
        await sleep(kills * 30);
        expect(await each.streamer.kill()).toBe('SIGKILL');
        each.streamer = await each.start();
      }
    }),
  );
  await stopWriting();
  expect(writers.errors).toEqual([]);

  const [{ lsn }] = await database.rows('SELECT pg_current_wal_lsn() AS lsn');
  const behind = `SELECT FROM pg_replication_slots WHERE database = current_database() AND confirmed_flush_lsn < '${lsn}'`;
  await waitFor(async () => (await database.rows(behind)).length === 0);
  for (const { type, place, streamer } of streams) {
    expect(await streamer.stop()).toBe(0);
    const verdict = await compare(database, place, new Audit({ exactlyOnce: false }));
    expect(verdict, type).toMatchObject({ changes: writers.committed, examples: [], passed: true });
  }
}, 600_000);
