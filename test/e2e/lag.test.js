import { expect, test } from 'vitest';
import { stage } from './support/stage.js';

test('the lag counts a change that waits for a copy, and ends when the sink has it', async () => {
  const s = await stage('new', {
    sql: 'CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t SELECT n, 0 FROM generate_series(1, 20000) n',
    config: { postgresql: { snapshot: { initial: 'initial_only' }, tables: { includes: ['public.t'] } } },
  });
  const streamer = await s.launch();
  const { stdout } = streamer.child;
  const lag = async () => {
    const metrics = await (await fetch(`${streamer.url}/metrics`)).text();
    return Number(/^hypertail_lag_seconds (.+)$/m.exec(metrics)[1]);
  };
  stdout.once('data', () => stdout.pause());
  await streamer.until(() => streamer.lines.length > 0);
  expect(await lag()).toBe(0);

  // The row is in the piece that is being sent, so its update never gets as far as the sink's batch.
  await s.run(`UPDATE t SET v = 1 WHERE id = ${streamer.lines[0].key.id}`);
  await streamer.until(async () => (await lag()) > 0.2);
  expect(streamer.lines.length).toBeLessThan(20_000);

  stdout.resume();
  await streamer.until(() => streamer.lines.some(({ value }) => value.op === 'u'));
  await streamer.until(async () => (await lag()) === 0);
});
