import { describe, expect, test } from 'vitest';
import { judge } from './oracle.js';

const COLUMNS = ['ts', 'dev', 'id', 'val'];
const at = (day) => new Date(Date.UTC(2024, 0, day)).toISOString();
const row = (day, val = 0) => ({ ts: at(day), dev: 1, id: 1, val });
const days = (start, end) => ({ column: 'ts', start: at(start), end: at(end) });
const hex = (position) => position.toString(16).toUpperCase().padStart(16, '0');

function event(position, op, value, { keyed = false, copied = false, kills } = {}) {
  const { ts, dev, id } = value.after ?? value.before ?? {};
  return {
    key: keyed ? { ts, dev, id } : null,
    headers: { 'hypertail-id': `${copied ? 'copy-' : ''}${hex(position)}-1` },
    value: { op, source: { schema: 's1', table: 'm' }, ...value },
    kills,
  };
}

const insert = (position, after, options) => event(position, 'c', { after }, options);
const remove = (position, before) => event(position, 'd', { before });
const resync = (position, range, before = position) =>
  event(position, 'resync', { resync: { range, before: hex(before) } });
const gap = (range, more) => ({ id: 'a', table: 's1.m', kind: 'some_kind', range, ...more });

/** The failure of a sequence that did `did` and left `rows` in its table. Null rows are a table that is gone. */
function failureOf({ events = [], rows = [], reported = [], repair = false, did = 'detach_chunk', ...traits }) {
  const player = {
    sequence: { repair, level: 'setup', table: { kind: 'hypertable' } },
    outcomes: [{ step: { name: did }, outcome: 'effective', reason: traits.reason }],
    session: { script: [] },
    owns: (name) => name.startsWith('s1.'),
    ...traits,
  };
  const tables = new Map(rows ? [['s1.m', { columns: COLUMNS, rows }]] : []);
  return judge([player], { events, reported, tables, server: { hasMarkers: true, expandsBatches: true } })[0].failure;
}

describe('the multiset', () => {
  test('agrees with a table after inserts, an update, a delete and an event that comes again', () => {
    const events = [
      insert(1, row(1)),
      insert(2, row(1)),
      insert(3, row(2)),
      event(4, 'u', { before: row(1), after: row(1, 5) }),
      remove(5, row(2)),
      insert(3, row(2)),
    ];
    expect(failureOf({ events, rows: [row(1), row(1, 5)] })).toBeNull();
  });

  test.each([
    ['a lost insert', [], [row(1)]],
    ['a lost delete', [insert(1, row(1))], []],
    ['a lost update', [insert(1, row(1))], [row(1, 5)]],
    ['a row that came twice', [insert(1, row(1)), insert(2, row(1))], [row(1)]],
    ['one of two equal rows that is lost', [insert(1, row(1))], [row(1), row(1)]],
    ['rows of a table that is gone', [insert(1, row(1))], null],
    ['a truncate that did not happen', [insert(1, row(1)), event(2, 't', {})], [row(1)]],
    [
      'a dropped range that still has rows',
      [insert(1, row(1)), event(2, 'chunk_dropped', { chunk: { range: days(1, 2) } })],
      [row(1)],
    ],
  ])('finds %s', (_, events, rows) => {
    expect(failureOf({ events, rows })).toBe('divergence');
  });

  test('finds the delete of a row that was never sent', () => {
    expect(failureOf({ events: [remove(1, row(1))] })).toBe('stray event');
  });

  test('takes a second row under one key only from a copy that starts again after a kill', () => {
    const after = (first, second) =>
      failureOf({
        events: [insert(1, row(1), { keyed: true, ...first }), insert(2, row(1), { keyed: true, ...second })],
        rows: [row(1)],
      });
    expect(after({ copied: true, kills: 0 }, { copied: true, kills: 1 })).toBeNull();
    expect(after({ kills: 1 }, { copied: true, kills: 1 })).toBeNull();
    expect(after({ copied: true }, { copied: true, kills: 1 })).toBe('divergence');
    expect(after({ copied: true, kills: 0 }, { kills: 1 })).toBe('divergence');
    expect(after({ kills: 0 }, { copied: true, kills: 0 })).toBe('divergence');
    expect(after({ copied: true, kills: 1 }, { copied: true, kills: 1 })).toBe('divergence');
    expect(after({ copied: true, kills: 0, keyed: false }, { copied: true, kills: 1, keyed: false })).toBe(
      'divergence',
    );
  });
});

describe('with repair off', () => {
  test.each([
    ['on its range', gap(days(1, 2)), null],
    ['on the whole table, for one chunk', gap(null), 'wide gap'],
    ['that ends where the row is', gap(days(0, 1)), 'divergence'],
    ['on a later range', gap(days(2, 3)), 'divergence'],
    ['on another table', gap(null, { table: 's1.other' }), 'divergence'],
    ['that is only a standing limit', { table: 's1.m', kind: 'converging' }, 'divergence'],
  ])('a missing row and a gap %s', (_, one, failure) => {
    expect(failureOf({ rows: [row(1)], reported: [one] })).toBe(failure);
  });

  test('a gap is a false alarm where the right events are promised', () => {
    for (const did of ['insert', 'compression-policy', 'retention-policy', 'attach_chunk'])
      expect(failureOf({ did, reported: [gap(null)] })).toBe('false alarm');
  });

  test('a gap is not enough for an operation that only moves or adds rows', () => {
    for (const did of ['decompress_chunk', 'direct-compress-insert', 'attach-partition'])
      expect(failureOf({ did, rows: [row(1)], reported: [gap(days(1, 2))] })).toBe('wrong events');
  });

  test('a move may be doubted as owner, but not under routine work and not with wrong events', () => {
    const doubted = (level, did, rows) =>
      failureOf({
        did,
        rows,
        reported: [gap(days(1, 2), { kind: 'ambiguous_move' })],
        sequence: { level, table: { kind: 'hypertable' } },
      });
    expect(doubted('owner', 'decompress_chunk')).toBeNull();
    expect(doubted('owner', 'decompress_chunk', [row(1)])).toBe('wrong events');
    expect(doubted('owner', 'compression-policy')).toBe('false alarm');
    expect(doubted('setup', 'decompress_chunk')).toBe('false alarm');
  });

  test('as owner, a split is a gap only if more than new rows followed it', () => {
    const after = (level, name) =>
      failureOf({
        reported: [gap(days(1, 2), { kind: 'chunk_split' })],
        sequence: { level, table: { kind: 'hypertable' } },
        outcomes: ['split_chunk', name].map((one) => ({ step: { name: one }, outcome: 'effective' })),
      });
    expect(after('owner', 'compress_chunk')).toBeNull();
    expect(after('owner', 'insert')).toBe('false alarm');
    expect(after('setup', 'compress_chunk')).toBe('false alarm');
  });

  test('a gap on the whole table covers every row', () => {
    expect(failureOf({ did: 'rewrite-column', rows: [row(1), row(9)], reported: [gap(null)] })).toBeNull();
  });

  test('a missing replica identity excuses a table only if its rows were changed without one', () => {
    const lost = { events: [insert(1, row(1))], reported: [{ table: 's1.m', kind: 'no_replica_identity' }] };
    expect(failureOf({ ...lost, changedWithoutIdentity: true })).toBeNull();
    expect(failureOf(lost)).toBe('divergence');
    expect(failureOf({ ...lost, reported: [], changedWithoutIdentity: true })).toBe('divergence');
  });

  test('a write that a publication refuses after setup is a failure', () => {
    const reason = 'cannot delete from table "m" because it does not have a replica identity and publishes deletes';
    expect(failureOf({ reason })).toBe('refused write');
  });
});

describe('with repair on', () => {
  const stale = [insert(1, row(1)), insert(2, row(2))];
  const repaired = (...events) => failureOf({ repair: true, events: [...stale, ...events], rows: [row(1, 5), row(2)] });
  const copy = insert(4, row(1, 5), { copied: true });

  test('a resync replaces its range and no more', () => {
    expect(repaired(resync(3, days(1, 2)), copy)).toBeNull();
    expect(repaired(resync(3, null), copy)).toBe('divergence');
    expect(repaired(copy)).toBe('divergence');
  });

  test('a resync has to be right both by its position and by its place in the stream', () => {
    expect(repaired(resync(3, days(1, 2), 1), copy)).toBe('divergence');
    expect(repaired(resync(3, days(1, 2), 5), copy)).toBe('divergence');
    expect(repaired(copy, resync(3, days(1, 2)))).toBe('divergence');
  });

  test('a gap excuses no row, and must not be left', () => {
    expect(failureOf({ repair: true, rows: [row(1)], reported: [gap(null)] })).toBe('divergence');
    expect(failureOf({ repair: true, reported: [gap(null)] })).toBe('unrepaired');
  });
});
