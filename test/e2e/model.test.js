import { expect } from 'vitest';
import { Model } from './support/model.js';
import { seeded } from './support/random.js';
import { compressible, createHypertable, day, replay, rowsOf, summary } from './support/replay.js';
import { APACHE, FULL, stage, testOn } from './support/stage.js';

const SEEDS = (process.env.TEST_MODEL_SEEDS ?? '1').split(',').map(Number);
const STEPS = 120;

/** Each row's events in their order. The order of different rows within a statement is the server's to choose. */
const byRow = (events) =>
  events
    .map((event, index) => [event.split(/[ =]/)[2] ?? '', index, event])
    .sort(([a, i], [b, j]) => a.localeCompare(b) || i - j)
    .map(([, , event]) => event);

async function exercise(edition, level, seed) {
  const isFull = FULL.includes(edition);
  const random = seeded(seed);
  const s = await stage(edition, { sql: `${createHypertable('m')} ${isFull ? compressible('m') : ''}`, level });
  // The documented remedy, wherever a DELETE of whole batches is not captured.
  const readsBatches = edition === 'full-new' && level === 'complete';
  if (!readsBatches) await s.run('SET timescaledb.enable_compressed_direct_batch_delete = off');
  // With or without Hypertail, a bitmap scan of partly compressed chunks can fail an UPDATE on TimescaleDB 2.21 and 2.25.
  await s.run('SET enable_bitmapscan = off');
  await s.start();
  const model = new Model(s, random);
  const write = () => model.write();
  const moves = isFull ? [model.compress, model.compress, model.decompress] : [];
  const whileDown = [
    write,
    write,
    write,
    write,
    write,
    write,
    () => model.transaction([write, write, ...moves]),
    ...moves,
  ];
  const published = async () => {
    await s.settle('m');
  };
  const steps = [
    ...whileDown,
    () => model.alter(),
    () => random.below(3) === 0 && model.retain(),
    () => random.below(8) === 0 && model.truncate(),
    () => published().then(() => model.deleteBatches()),
    // At the converging level, a delete from a chunk that was split off is captured once that chunk is published.
    ...(isFull ? [model.merge, () => model.split().then(published)] : []),
  ];
  for (let step = 1; step <= STEPS; step++) {
    await random.pick(steps)();
    if (step % 40 !== 0) continue;
    await s.stop();
    for (let down = 0; down < 10; down++) await random.pick([...whileDown, () => model.alter()])();
    await s.start();
  }
  await s.settle('m');

  const { rows, faults } = replay(s.lines, 'm');
  const floor = new Date(Date.parse('2024-01-01Z') + model.floor * 86_400_000).toISOString();
  expect(rows.filter((row) => row >= floor)).toEqual(await rowsOf(s.database, `m WHERE ts >= ${day(model.floor)}`));
  expect(faults).toEqual([]);
  expect(model.changes.length).toBeGreaterThan(50);
  const events = s.lines.filter(({ value }) => !value.chunk).map(summary);
  if (level === 'complete') expect(byRow(events)).toEqual(byRow(model.changes));
  // A copy shows a row as some change left it.
  const states = new Set(model.changes.map((change) => change.replace(/^u/, 'c')));
  expect(events.filter((event) => !states.has(event.replace(/^u/, 'c')))).toEqual([]);
}

for (const seed of SEEDS) {
  for (const level of ['complete', 'converging']) {
    testOn(
      [...APACHE, ...FULL],
      `seed ${seed}: writes, operations, schema changes and restarts at the ${level} level`,
      (edition) => exercise(edition, level, seed),
    );
  }
}
