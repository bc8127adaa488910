import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Checkpoint } from '../../src/destination/checkpoint.ts';
import { silentLogger } from '../../src/logger.ts';
import { cursorOf } from '../../src/pipeline/position.ts';

test('the position is the latest that has no undelivered message before it', () => {
  const step = fc.tuple(fc.constantFrom('take', 'reach', 'deliver'), fc.integer({ min: 1, max: 5 }));
  const property = fc.property(fc.array(step, { maxLength: 60 }), (steps) => {
    const checkpoint = new Checkpoint();
    const reached = [{ lsn: 0n, after: 0 }];
    let [taken, delivered] = [0, 0];
    for (const [what, amount] of steps) {
      if (what === 'take') {
        taken += amount;
        checkpoint.taken(amount);
      } else if (what === 'reach') {
        reached.push({ lsn: reached.at(-1).lsn + BigInt(amount), after: taken });
        checkpoint.reached(reached.at(-1).lsn);
      } else {
        const count = Math.min(amount, taken - delivered);
        delivered += count;
        checkpoint.delivered(count);
      }
      expect(checkpoint.position).toBe(reached.findLast(({ after }) => after <= delivered).lsn);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a stored position counts only as far as the server shares its history', () => {
  const history = { systemId: '7', timeline: 3, head: 0x900n, ends: new Map([[1, 0x500n]]) };
  const at = (lsn) => lsn.toString(16).padStart(16, '0');
  const cursor = (position) => cursorOf(position, history, silentLogger);
  expect(cursor(`7.3/${at(0x800)}-0000000002.1~run.5`)).toBe(`${at(0x800)}-0000000002.1`);
  expect(cursor(`7.1/${at(0x400)}-0000000002`)).toBe(`${at(0x400)}-0000000002`);
  expect([0x500, 0x600].map((lsn) => cursor(`7.1/${at(lsn)}-0000000002`))).toEqual([at(0x500), at(0x500)]);
  expect([null, `8.3/${at(0x800)}-0000000002`, '7.3/~run.1'].map(cursor)).toEqual(['', '', '']);
  expect(() => cursor(`7.3/${at(0x901)}`)).toThrow(/beyond the end of the WAL/);
  expect(() => cursor(`7.2/${at(0x100)}`)).toThrow(/timeline 2, which this server was never on/);
});
