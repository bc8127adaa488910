import { expect, test } from 'vitest';
import { hasPostgres } from '../rig/index.js';
import { testDatabase } from '../support/index.js';
import { blocksOf, readPage, runPage, shows } from './support/events-page.js';
import { PATIENCE_MS } from './support/streams.js';

const COMPRESSION = /compress|"tsdb_op": "[cd]"/;

async function expectExamples(edition, { skips, checks, atLeast }) {
  const page = readPage();
  const lines = await runPage(page, await testDatabase(edition), skips);
  const events = Object.values(lines)
    .flat()
    .map((line) => JSON.parse(line));
  const examples = blocksOf(page, 'json')
    .flatMap((block) => block.split(/^(?=\{)/m))
    // Resyncs have a test of their own, with the page's consumer.
    .filter((text) => checks(text) && !text.includes('resync'));
  expect(examples.filter((text) => !events.some((event) => shows(JSON.parse(text), event)))).toEqual([]);
  expect(examples.length).toBeGreaterThanOrEqual(atLeast);
}

const isCompression = (text) => COMPRESSION.test(text);

test(
  'every event in docs/events.md, compression aside, is one that its SQL gives',
  () => expectExamples('new', { skips: isCompression, checks: (text) => !isCompression(text), atLeast: 25 }),
  PATIENCE_MS,
);

test.skipIf(!hasPostgres('full-new'))(
  'every event in docs/events.md, compression included, is one that its SQL gives',
  () => expectExamples('full-new', { skips: () => false, checks: () => true, atLeast: 31 }),
  PATIENCE_MS,
);
