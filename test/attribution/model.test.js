import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseEvent } from '../../src/attribution/events/event.ts';
import { asTime, parseJson } from '../../src/attribution/events/values.ts';
import { coverWindow } from '../../src/attribution/model/buckets.ts';
import { idsInCycles } from '../../src/attribution/model/cycles.ts';
import { Sketch } from '../../src/attribution/model/sketch.ts';
import { completeUntil } from '../../src/attribution/store/progress.ts';

const check = (...property) => fc.assert(fc.property(...property), { seed: 9, numRuns: 300 });
const duration = fc.tuple(fc.maxSafeNat(), fc.nat(52)).map(([us, shift]) => Math.floor(us / 2 ** shift));

test('a sketch gives every rank within 1%, also after spans were taken out in any order', () => {
  const [part, whole] = [new Sketch(), new Sketch()];
  const encoded = (durations, count) => {
    part.clear();
    for (const us of durations) part.addSpan(us, 0, count);
    return part.encode();
  };
  check(fc.array(duration, { minLength: 1 }), fc.array(duration), (kept, removed) => {
    whole.clear().addEncoded(Buffer.concat([encoded(removed, -300), encoded(kept, 1), encoded(removed, 300)]));
    for (const [index, us] of kept.toSorted((a, b) => a - b).entries()) {
      const { selfUs, waitUs, totalUs } = whole.atRank(index + 1);
      expect(Math.abs(totalUs - us)).toBeLessThanOrEqual(us / 100);
      expect([selfUs, waitUs]).toEqual([totalUs, 0]);
    }
  });
});

test('buckets and edges tile a window, and edges stay short', () => {
  check(fc.nat(3e6), fc.nat(999_999), fc.integer({ min: 1, max: 1e6 }), (seconds, fraction, length) => {
    const start_us = seconds * 1e6 + (seconds % 2) * fraction;
    const window = { start_us, end_us: start_us + length * 1e6 };
    const { runs, edges } = coverWindow(window);
    const pieces = [...runs, ...edges].sort((a, b) => a.start_us - b.start_us);
    expect([...pieces.map((piece) => piece.start_us), window.end_us]).toEqual([
      start_us,
      ...pieces.map((piece) => piece.end_us),
    ]);
    for (const run of runs) expect((run.start_us % (run.width_s * 1e6)) + (run.end_us % (run.width_s * 1e6))).toBe(0);
    for (const edge of edges) expect(edge.end_us - edge.start_us).toBeLessThan(600e6);
  });
});

test('a cycle of 100,000 spans is found, and the spans that hang from it are not in it', () => {
  const ring = Array.from({ length: 100_000 }, (_, index) => [`${index}`, `${(index + 1) % 100_000}`]);
  const found = idsInCycles(new Map([['tail', '5'], ['root', null], ['orphan', 'absent'], ...ring]));
  expect(found.size).toBe(100_000);
  expect(found.has('tail')).toBe(false);
});

test('64-bit numbers keep their digits, and strings that look like them are left alone', () => {
  const text = '{"a":-9223372036854775807,"b":"x\\":9223372036854775807","c":[9007199254740993,1.5]}';
  expect(parseJson(text)).toEqual({
    a: '-9223372036854775807',
    b: 'x":9223372036854775807',
    c: ['9007199254740993', 1.5],
  });
});

test('a payload is found when the schema has a member of that name', () => {
  const payload = '{"op":"t","source":{"table":"spans","lsn":"0/10"}}';
  expect(parseEvent(`{"schema":{"default":{"a":1,"payload":2}},"payload":${payload}}`).table).toBe('spans');
});

test.each([
  ['2025-03-10T00:00:01.000002Z', 'auto', 1_741_564_801_000_002],
  ['2025-03-10T02:00:01+02:00', 'auto', 1_741_564_801_000_000],
  [1_741_564_801.5, 'auto', 1_741_564_801_500_000],
  [1_741_564_801_002, 'auto', 1_741_564_801_002_000],
  ['1741564801000002', 'auto', 1_741_564_801_000_002],
  ['1741564801000002999', 'auto', 1_741_564_801_000_002],
  [5, 'ms', 5000],
  ['infinity', 'auto', null],
  ['2025-02-30T00:00:00Z', 'auto', null],
  ['1969-12-31T23:59:59Z', 'auto', null],
  ['9999-01-01T00:00:00Z', 'auto', null],
])('the time %s in the unit %s is %s', (value, unit, us) => {
  expect(asTime(value, unit)).toBe(us);
});

test('results are complete only as far as the lane that is furthest behind', () => {
  const progress = Object.entries({ a: 10, b: 20, c: 30 }).map(([lane, commit_us]) => ({ lane, commit_us }));
  expect(completeUntil(progress, [])).toBe(30);
  expect(completeUntil(progress, ['b', 'c'])).toBe(20);
  expect(completeUntil(progress, ['unread'])).toBe(null);
});
