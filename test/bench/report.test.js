import { describe, expect, test } from 'vitest';
import { inBoundedMemory, markdownTable } from '../../bench/report.js';
import { Tally } from '../../bench/tally.js';

describe('the check that every change arrived', () => {
  function check(numbers, options) {
    const tally = new Tally(3);
    for (const number of numbers) tally.see(`{"after":{"seq_no":${number},"device":7}}`);
    return () => tally.check(options);
  }

  test('passes all changes in any order, and the first ones of a run that was cut off', () => {
    expect(check([2, 1, 3])).not.toThrow();
    expect(check([1, 2], { partial: true })).not.toThrow();
  });

  test.each([
    ['a missing last change', [1, 2], {}, 'Change 3 of 3 did not arrive'],
    ['a repeat in place of a change', [1, 1, 3], {}, 'Change 2 of 3 did not arrive'],
    ['a repeat', [1, 2, 2, 3], {}, '4 events came for 3 changes'],
    ['a hole in a run that was cut off', [1, 3], { partial: true }, 'Change 2 of 3 did not arrive'],
    ['a run that was cut off before any change', [], { partial: true }, '0 events came'],
  ])('fails %s', (_, numbers, options, message) => {
    expect(check(numbers, options)).toThrow(message);
  });
});

test('a report judges ratios by medians and ceilings by the worst run, and leaves a failed contender out of both', () => {
  const runs = (...pairs) => pairs.map(([rate, memory]) => ({ rate, memory }));
  const text = markdownTable({
    title: 'Title',
    columns: ['rate', 'memory'],
    rows: [
      { name: 'a', label: 'A', runs: runs([900, 100], [100, 100], [140, 201]) },
      { name: 'b', label: 'B', runs: runs([100, 50]) },
      { name: 'c', label: 'C', runs: runs([1, 1]), error: 'It ended with 1.' },
    ],
    ratios: [
      { of: 'a', to: 'b', metrics: ['rate'], atLeast: 1.5 },
      { of: 'b', to: 'a', metrics: ['memory'], atMost: 0.5 },
      { of: 'a', to: 'c', metrics: ['rate'], atLeast: 1 },
    ],
    ceilings: ['a', 'b', 'c'].map(inBoundedMemory),
  });

  expect(text).toContain(
    '| A | 3 | 140 (100 to 900) | 100 |\n| B | 1 | 100 | 50 |\n| C | 1 | failed: It ended with 1. |',
  );
  expect(text.split('\n').filter((line) => line.startsWith('- '))).toEqual([
    '- A ÷ B: 1.40 (Rows/s). Target at least 1.5: missed',
    '- B ÷ A: 0.50 (Peak RSS, MB). Target at most 0.5: met',
    '- A: at most 201 (Peak RSS, MB). Target under 200: missed',
    '- B: at most 50 (Peak RSS, MB). Target under 200: met',
  ]);
});
