import { expect, test } from 'vitest';
import { Audit } from './audit.js';

const [insert, update, remove] = [{ op: 'c', version: 1, value: 10 }, { op: 'u', version: 2, value: 11 }, { op: 'd' }];
const CLEAN = { lost: 0, misordered: 0, repeated: 0, invented: 0, wrong: 0 };

function judge(events, { exactlyOnce = false, deleted = true } = {}) {
  const audit = new Audit({ exactlyOnce });
  audit.expect('row', { version: 2, value: 11, deleted });
  for (const { key = 'row', ...event } of events) audit.see(key, event);
  return audit.verdict();
}

test.each([
  ['the exact history', [insert, update, remove], {}],
  ['a replay from an earlier point', [insert, update, insert, update, remove], { repeated: 2 }],
])('at least once, the audit passes %s', (_, events, counts) => {
  expect(judge(events)).toMatchObject({ ...CLEAN, ...counts, changes: 3, passed: true });
});

test.each([
  ['a missing update', [insert, remove], { lost: 1 }],
  ['a missing last change', [insert, update], { lost: 1 }],
  ['a row that never arrives', [], { lost: 3 }],
  ['an update ahead of its insert', [update, insert, remove], { misordered: 1 }],
  ['a stale repeat that brings a deleted row back', [insert, update, remove, update], { repeated: 1, wrong: 1 }],
  ['a row that was never committed', [insert, update, remove, { ...insert, key: 'other' }], { invented: 1 }],
  ['a version that was never committed', [insert, update, { ...update, version: 3 }, remove], { invented: 1 }],
  ['a changed value', [{ ...insert, value: 9 }, update, remove], { wrong: 1 }],
  ['an update sent as an insert', [insert, { ...update, op: 'c' }, remove], { wrong: 1 }],
  ['a delete of a row that still exists', [insert, update, remove], { invented: 1 }, { deleted: false }],
  ['a repeat under exactly-once', [insert, insert, update, remove], { repeated: 1 }, { exactlyOnce: true }],
])('the audit fails %s', (_, events, counts, options = {}) => {
  expect(judge(events, options)).toMatchObject({ ...CLEAN, ...counts, passed: false });
});
