import { expect, test } from 'vitest';
import { inBoundedMemory, markdownTable } from '../../bench/report.js';
import { Tally } from '../../bench/tally.js';

function tallyOf(numbers) {
  const tally = new Tally(3);
  for (const number of numbers) tally.see(`{"schema":{"field":"seq_no"},"after":{"seq_no":${number},"device":1}}`);
  return tally;
}

test.each([
  [[1, 3], false, 'Change 2 of 3 did not arrive'],
  [[1, 2], false, 'Change 3 of 3 did not arrive'],
  [[1, 3], true, 'Change 2 of 3 did not arrive'],
  [[1, 2, 2, 3], false, '4 events came for 3 changes'],
  [[1, 2, 3, 4], false, '4 events came for 3 changes'],
  [[], true, '0 events came'],
])('the benchmark refuses a run that delivered %j of three changes (cut short: %s)', (numbers, partial, message) => {
  expect(() => tallyOf(numbers).check({ partial })).toThrow(message);
});

test('the benchmark accepts a whole run, and an unbroken start of one that was cut short', () => {
  expect(() => tallyOf([2, 1, 3]).check()).not.toThrow();
  expect(() => tallyOf([1, 2]).check({ partial: true })).not.toThrow();
});

test.each([1, 5, 17, 1000])('lines that are read %i bytes at a time count once each, by their own number', (size) => {
  const read = (text) => {
    const [tally, bytes] = [new Tally(12), Buffer.from(text)];
    for (let at = 0; at < bytes.length; at += size) tally.readLines(bytes.subarray(at, at + size));
    return () => tally.check();
  };
  const lines = Array.from({ length: 12 }, (_, n) => `{"é":1,"seq_no":${n + 1}}\n`);
  expect(read(lines.join(''))).not.toThrow();
  expect(read(lines.with(3, '{}\n').join(''))).toThrow('Change 4 of 12');
  expect(read(lines.join('').slice(0, -1))).toThrow('Change 12 of 12');
});

test('a table gives medians with their spread, and judges a ratio of medians', () => {
  const row = (name, rates) => ({ name, label: name, runs: rates.map((rate) => ({ rate })) });
  const table = markdownTable({
    title: 'Drain',
    columns: ['rate'],
    rows: [row('a', [900, 100, 2000]), row('b', [500, 700]), { ...row('c', [1]), error: 'It did not start.' }],
    ratios: [
      { of: 'a', to: 'b', metrics: ['rate'], atLeast: 1.5 },
      { of: 'a', to: 'b', metrics: ['rate'], atLeast: 2 },
      { of: 'a', to: 'c', metrics: ['rate'], atLeast: 1 },
    ],
  });
  expect(table.split('\n').slice(4, -1)).toEqual([
    '| a | 3 | 900 (100 to 2,000) |',
    '| b | 2 | 600 (500 to 700) |',
    '| c | 1 | failed: It did not start. |',
    '',
    '- a ÷ b: 1.50 (Rows/s). Target at least 1.5: met',
    '- a ÷ b: 1.50 (Rows/s). Target at least 2: missed',
  ]);
});

test('a ceiling is judged by the worst run', () => {
  const row = (name, sizes) => ({ name, label: name, runs: sizes.map((memory) => ({ memory })) });
  const rows = [row('a', [100, 201, 100]), row('b', [199])];
  const table = markdownTable({ title: 'Drain', columns: ['memory'], rows, ceilings: ['a', 'b'].map(inBoundedMemory) });
  expect(table.split('\n').slice(-3, -1)).toEqual([
    '- a: at most 201 (Peak RSS, MB). Target under 200: missed',
    '- b: at most 199 (Peak RSS, MB). Target under 200: met',
  ]);
});
