import { expect, test } from 'vitest';
import { BatchCounts } from '../../src/capture/batches/counts.ts';
import { Markers } from '../../src/capture/stream/markers.ts';
import { TransactionWindow } from '../../src/capture/stream/window.ts';
import { Tuple } from '../../src/change/tuple.ts';
import { configSchema } from '../../src/config/schema.ts';

const chunkOf = (id) => ({ id, status: 0, source: { oid: 1 } });

/** A window on a server without markers, whose live catalog says that the transaction set these statuses. */
function windowOf({ statuses = [], maxsize = 100 } = {}) {
  const selected = new Map([[1, { hypertable: { compressible: true }, chunks: [{ id: 1 }, { id: 2 }] }]]);
  const window = new TransactionWindow(
    {
      database: { query: async () => ({ rows: statuses }) },
      server: { fullEdition: true, version: 170_000, settings: {} },
      poller: { view: { selected, membership: { catalogStreamed: true } }, catchUp: async () => {} },
      config: configSchema.parse({ postgresql: { transaction: { window: { maxsize } } } }),
      counts: new BatchCounts(),
    },
    { onMoved() {} },
  );
  const row = (chunk, tag, id) => ({
    route: { kind: 'rows', chunk, relation: {} },
    message: { tag, after: Tuple.of([id]) },
    id,
  });
  const release = async (atCommit) =>
    (await window.release({ xid: 9 }, new Markers(), atCommit)).map((item) => item.id ?? item.other);
  return { window, row, hold: (...args) => window.hold(row(...args)), release };
}

test('an update is never a move, but keeps its place behind a change that may be one', () => {
  const { window, row, hold } = windowOf();
  const { route, message } = row(chunkOf(1), 'update', 'u');
  expect(window.concerns(route, message)).toBe(false);
  hold(chunkOf(1), 'insert', 'i');
  expect(window.concerns(route, message)).toBe(true);
});

test('a decompression drops the inserts that came just before it, and nothing else', async () => {
  const { window, hold, release } = windowOf();
  const [moved, other] = [chunkOf(1), chunkOf(2)];
  hold(moved, 'insert', 'earlier');
  hold(other, 'insert', 'new');
  hold(moved, 'delete', 'deleted');
  hold(moved, 'insert', 'moved');
  window.holdOther('message');
  hold(moved, 'insert', 'moved too');
  window.moved(moved, 'decompressed');
  expect(await release(true)).toEqual(['earlier', 'new', 'deleted', 'message']);
});

test('a full window asks the live catalog, and keeps to its answer for the rest of the transaction', async () => {
  const { window, hold, release } = windowOf({ maxsize: 2, statuses: [{ id: 1, status: 1, changedBy: 9 }] });
  const [compressed, other] = [chunkOf(1), chunkOf(2)];
  hold(compressed, 'delete', 'moved');
  expect(window.isFull).toBe(false);
  hold(other, 'delete', 'deleted');
  expect([window.isFull, await release(false)]).toEqual([true, ['deleted']]);
  hold(compressed, 'delete', 'moved too');
  expect(window.isOpen).toBe(false);
  window.endTransaction();
  hold(compressed, 'delete', 'later');
  expect(await release(true)).toEqual(['later']);
});
