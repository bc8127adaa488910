import { expect, test } from 'vitest';
import { hasPostgres } from '../rig/index.js';
import { testDatabase } from '../support/index.js';
import { differences } from './support/compare.js';
import { blocksOf, readPage, runPage } from './support/events-page.js';
import { PATIENCE_MS } from './support/streams.js';

/** Clocks, positions, transaction ids and names that differ from run to run. Only their types are compared. */
const VOLATILE = /(^|\.)(ts_[mun]s|id|hypertail-id|runId|source\.(version|name|db|sequence|txId|lsn))$/;
const COMPRESSION = /compress|"tsdb_op": "[cd]"/;

/** The page leaves members out. */
const shows = (example, event) =>
  differences(example, event).every(
    ({ path, ours, theirs }) => ours === undefined || (VOLATILE.test(path) && typeof ours === typeof theirs),
  );

test(
  'every event in docs/events.md is one that its SQL gives',
  async () => {
    const canCompress = hasPostgres('full-new');
    const skips = (text) => !canCompress && COMPRESSION.test(text);
    const page = readPage();
    const lines = await runPage(page, await testDatabase(canCompress ? 'full-new' : 'new'), skips);
    const events = Object.values(lines)
      .flat()
      .map((line) => JSON.parse(line));
    const examples = blocksOf(page, 'json').flatMap((block) => block.split(/^(?=\{)/m));
    const unseen = examples.filter((text) => !skips(text) && !events.some((event) => shows(JSON.parse(text), event)));
    expect(unseen).toEqual([]);
    expect(examples.length).toBeGreaterThan(25);
  },
  PATIENCE_MS,
);
