import {
  day,
  dayText,
  find,
  findChunk,
  HYPERTABLES,
  insert,
  KEY,
  KEYED,
  onDay,
  operations,
  rows,
} from './operation.js';

/** The time bounds keep TimescaleDB to one chunk, and the remainder keeps it from deleting whole batches. */
export const someRows = ({ n, id }) => `${onDay(n)} AND id % 2 = ${(id / 100) % 2}`;
export const deleteSome = (c) => `DELETE FROM ${c.table} WHERE ${someRows(c)}`;
export const updateSome = (c) => `UPDATE ${c.table} SET val = ${c.id} WHERE dev = ${c.dev}`;
export const insertSome = (c) => insert(c.table, rows(c.n, c.id));

/** COPY from a program would need a superuser, so the rows travel with the statement. */
export const copy = ({ table, n, id }, count) => ({
  copy: `COPY ${table} (ts, dev, id, val) FROM STDIN`,
  lines: Array.from({ length: count }, (_, i) => [dayText(n + (i % 4) / 4), 1 + (i % 3), id + i, i].join('\t')),
});

const existing = ({ table, n, id }) =>
  `SELECT ts, dev, id, ${id} AS val FROM ${table} WHERE ${onDay(n)} AND id % 3 = 0`;
const merge = (c, action) => `MERGE INTO ${c.table} t USING (${existing(c)} UNION ${rows(c.n, c.id, 2)}) s
  ON (t.ts, t.dev, t.id) = (s.ts, s.dev, s.id) WHEN MATCHED THEN ${action}
  WHEN NOT MATCHED THEN INSERT (ts, dev, id, val) VALUES (s.ts, s.dev, s.id, s.val)`;

const findUncompressed = find(`SELECT true AS uncompressed WHERE NOT EXISTS (SELECT FROM timescaledb_information.chunks
  WHERE is_compressed AND format('%I.%I', chunk_schema, chunk_name) = :'chunk')`);

const CHUNKED = [...HYPERTABLES, 'partitioned'];

export const WRITES = [
  ...operations(
    'writes',
    { exact: true },
    {
      insert: [{ weight: 8 }, insertSome],
      'insert-new-chunk': [{ weight: 3 }, (c) => insert(c.table, rows(3 + (c.n % 2), c.id))],
      'insert-twins': (c) =>
        insert(c.table, `${rows(c.n, c.id, 2)}, generate_series(1, 2) twin ON CONFLICT DO NOTHING`),
      'insert-into-chunk': [
        { on: CHUNKED },
        (c) => [
          findChunk(c),
          ...(c.hidesChunkInserts ? [findUncompressed] : []),
          insert(':chunk', `SELECT ts, dev, ${c.id}, 0 FROM :chunk LIMIT 1`),
        ],
      ],
      copy: [{ weight: 2 }, (c) => copy(c, 4)],
    },
  ),
  ...operations(
    'writes',
    { exact: true, changes: true, prefers: { compressible: false } },
    {
      update: [{ weight: 4 }, updateSome],
      'update-key': (c) => `UPDATE ${c.table} SET id = id + ${c.id * 100} WHERE ${someRows(c)}`,
      'update-shift-keys': (c) => `UPDATE ${c.table} SET id = id + 1, ts = ts WHERE ${onDay(c.n)}`,
      'update-time': (c) =>
        `UPDATE ${c.table} SET ts = ts + interval '${HYPERTABLES.includes(c.kind) ? '1 min' : '1 day'}' WHERE ${someRows(c)}`,
      'update-segment': (c) => `UPDATE ${c.table} SET dev = dev + 3 WHERE ${someRows(c)}`,
      'update-chunk': [{ on: CHUNKED }, (c) => [findChunk(c), `UPDATE :chunk SET val = ${c.id} WHERE id % 2 = 0`]],
      upsert: [
        { weight: 2, keys: [...KEYED, 'index'] },
        (c) =>
          insert(c.table, `${existing(c)} UNION ${rows(c.n, c.id, 2)} ON CONFLICT ${KEY} DO UPDATE SET val = ${c.id}`),
      ],
      'merge-update': (c) => merge(c, `UPDATE SET val = ${c.id}`),
      'merge-delete': (c) => merge(c, 'DELETE'),
      delete: [{ weight: 4 }, deleteSome],
      'delete-and-insert': (c) =>
        `WITH gone AS (${deleteSome(c)} RETURNING ts, dev, id) ${insert(c.table, `SELECT ts + interval '1 day', dev, id + ${c.id * 100}, 0 FROM gone`)}`,
    },
  ),
  // On a compressed chunk these remove whole batches, which the stream may be unable to carry.
  ...operations(
    'writes',
    { exact: true, changes: true, deletesBatches: true },
    {
      'delete-segment': [{ weight: 5 }, (c) => `DELETE FROM ${c.table} WHERE dev = ${c.dev}`],
      'delete-range': [{ weight: 2 }, (c) => `DELETE FROM ${c.table} WHERE ts < ${day(c.n + 1)}`],
      'delete-all': (c) => `DELETE FROM ${c.table}`,
      'delete-from-chunk': [{ on: CHUNKED }, (c) => [findChunk(c), `DELETE FROM :chunk WHERE dev = ${c.dev}`]],
    },
  ),
];
