import { expect, test } from 'vitest';
import { setupWarnings } from '../../src/capture/gaps/limits.ts';

const warningsOf = ({ version = 170_010, timescale = '2.29.2', catalogStreamed = true }) =>
  setupWarnings(
    { catalogStreamed, unreadPool: [] },
    { version, timescale, fullEdition: true, settings: { enable_compression_wal_markers: 'on' } },
  );

test.each([
  [{ version: 170_004 }, /^On PostgreSQL 17\.4, .* nothing is lost.* Update to 17\.5 /],
  [{ version: 140_017 }, /^On PostgreSQL 14\.17, .* Update to 14\.18 /],
  [{ timescale: '2.17.2', catalogStreamed: false }, /^On TimescaleDB 2\.17\.2 .* moving rows gives no events/],
  [{ timescale: '2.28.3' }, /^Before you update TimescaleDB from 2\.28/],
])('%o gets a warning that names what it cannot promise', (facts, text) => {
  expect(warningsOf(facts)).toEqual([expect.stringMatching(text)]);
});

test.each([
  { version: 170_005 },
  { version: 180_000 },
  { timescale: '2.17.2' },
  { timescale: '2.18.0', catalogStreamed: false },
])('%o gets none', (facts) => {
  expect(warningsOf(facts)).toEqual([]);
});
