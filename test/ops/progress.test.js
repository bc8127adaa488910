import { expect, onTestFinished, test, vi } from 'vitest';
import { silentLogger } from '../../src/logger.ts';
import { CLEAR_LINE } from '../../src/ops/logging.ts';
import { describeProgress, ProgressReporter } from '../../src/ops/progress.ts';
import { busyStatus } from './support.js';

const [SNAPSHOT] = busyStatus().snapshots;
const DESCRIPTION = 'public.a: 25%, 250,000 rows, 3/12 chunks, 50,000 rows/s, 15s left';

test.for([
  [{}, DESCRIPTION],
  [{ estimatedRows: 0, chunksDone: 6, secondsLeft: null }, 'public.a: 50%, 250,000 rows, 6/12 chunks, 50,000 rows/s'],
  [
    { estimatedRows: 250_000, chunksDone: 0, chunks: 1, secondsLeft: 3720 },
    'public.a: 99%, 250,000 rows, 50,000 rows/s, 1h 2m left',
  ],
])('progress with %j is described', ([changes, text]) => {
  expect(describeProgress({ ...SNAPSHOT, ...changes })).toBe(text);
});

test('a terminal gets a bar that fits, and is cleared at the end', () => {
  const written = [];
  const terminal = { isTTY: true, columns: 100, write: (text) => written.push(text) };
  const reporter = new ProgressReporter(silentLogger, terminal);
  reporter.update([SNAPSHOT]);
  terminal.columns = 21;
  reporter.update([SNAPSHOT]);
  reporter.update([]);
  const lines = [`[#####---------------] ${DESCRIPTION}`, '[#----] public.a: 25', ''];
  expect(written).toEqual(lines.map((line) => CLEAR_LINE + line));
});

test('without a terminal, progress is logged every ten seconds', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const logged = [];
  const reporter = new ProgressReporter({ ...silentLogger, info: (text) => logged.push(text) }, {});
  for (let second = 0; second < 25; second++) {
    reporter.update([SNAPSHOT]);
    vi.advanceTimersByTime(1000);
  }
  expect(logged).toEqual([`Snapshot of ${DESCRIPTION}`, `Snapshot of ${DESCRIPTION}`]);
});
