import { expect, test } from 'vitest';
import { BatchCounts } from '../../src/capture/batches/counts.ts';
import { readCatalogRow } from '../../src/catalog/catalog-rows.ts';
import { readBatches } from '../../src/catalog/compression.ts';
import { loadChunks } from '../../src/catalog/inventory.ts';
import { Tuple } from '../../src/change/tuple.ts';
import { storedBatchCounts } from '../../src/state/stored-batches.ts';

const chunk = { id: 1, source: { oid: 2 }, span: null };
const answering = (row) => ({ query: async () => ({ rows: [row] }) });

test.for([
  ['30', 30],
  ['-9223372036854775808', 0],
  ['9223372036854775807', 0],
  ['NaN', 0],
  ['Infinity', 0],
])('%s rows in the catalog count as %i, which can be stored', async ([text, expected]) => {
  const columns = ['chunk_id', 'numrows_pre_compression'].map((name) => ({ name }));
  const row = { tag: 'insert', after: Tuple.of(['1', text]) };
  const { rows } = readCatalogRow({ name: 'compression_chunk_size', columns }, row);
  const counts = new BatchCounts();
  const transaction = { xid: 700, commitLsn: 1n };
  counts.recorded(chunk, rows, transaction);
  counts.commit(transaction);
  expect(storedBatchCounts.encode(counts.stored).counts).toMatchObject([{ rows: expected, recorded: expected }]);

  const reading = await readBatches(answering({ snapshot: '1:1:', recorded: Number(text) }), chunk, false);
  expect(reading.recorded).toBe(expected);
  const [live] = await loadChunks(answering({ start: '0', end: '1', rows: Number(text) }), { layout: {} }, [1]);
  expect(live.estimatedRows).toBe(expected);
});
