import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Pacer } from '../../src/postgres/pacer.ts';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

/** Hands over one turn's reads, and gives the milliseconds for which the socket then rests. */
function restAfter(pacer, reads) {
  for (const bytes of reads) pacer.heard(bytes);
  vi.advanceTimersByTime(0);
  let restMs = 0;
  for (; pacer.isHolding; restMs++) vi.advanceTimersByTime(1);
  return restMs;
}

const pacerUpTo = (longestRestMs) =>
  new Pacer(
    () => longestRestMs,
    () => {},
  );
const messages = (count) => Array(count).fill(150);

test('messages that TLS hands over one by one share a rest, and a full read has none', () => {
  const pacer = pacerUpTo(2);
  expect(restAfter(pacer, messages(20))).toBe(2);
  expect(restAfter(pacer, messages(100))).toBe(0);
});

test('a busy socket is held until the turn ends, and its owner is told', () => {
  const told = [];
  const pacer = new Pacer(
    () => 2,
    () => told.push(pacer.isHolding),
  );
  pacer.heard(40_000);
  expect(told).toEqual([]);
  pacer.heard(40_000);
  expect(told).toEqual([true]);
  vi.advanceTimersByTime(0);
  expect(told).toEqual([true, false]);
});

test.for([
  [100, 0, 2],
  [100, 300_000, 30],
  [100, 5_000_000, 100],
  [2, 5_000_000, 2],
  [0, 5_000_000, 0],
])('with rests of up to %i ms, %i bytes earn one of %i ms, once', ([longestMs, bytes, restMs]) => {
  const pacer = pacerUpTo(longestMs);
  for (let read = 0; read < bytes; read += 50_000) expect(restAfter(pacer, [50_000])).toBe(0);
  expect(restAfter(pacer, messages(1))).toBe(restMs);
  expect(restAfter(pacer, messages(1))).toBe(Math.min(longestMs, 2));
});
