// The functions and procedures of TimescaleDB's sql folder that touch rows or chunks.
import {
  COLUMNS,
  compression,
  day,
  dayText,
  find,
  findChunk,
  HYPERTABLES,
  insert,
  KEYLESS,
  operations,
  rows,
  SPARE_DAY,
  storage,
  withSetting,
} from './operation.js';
import { copy, deleteSome, insertSome, updateSome } from './writes.js';

const onChunk = (statement) => (c) => [findChunk(c), statement.replace('INTERNAL', c.internal)];
const compress = onChunk("SELECT compress_chunk(:'chunk', true)");
const compressAll = (table) => `SELECT compress_chunk(c, true) FROM show_chunks('${table}') c`;
const decompressAll = (table) => `SELECT decompress_chunk(c, true) FROM show_chunks('${table}') c`;

/** Recompression needs a compressed chunk with late rows, which chance alone seldom gives. */
const onPartial = (statement) => (c) => [...compress(c), insertSome(c), statement.replace('INTERNAL', c.internal)];
const COMPRESSED = { compressed: true };
const RECOMPRESS = "SELECT compress_chunk(:'chunk', true)";

const findCompressible = ({ schema, name }) =>
  find(
    `SELECT compression_enabled FROM timescaledb_information.hypertables WHERE compression_enabled AND hypertable_schema = '${schema}' AND hypertable_name = '${name}'`,
  );
const directInsert = (c) =>
  withSetting('enable_direct_compress_insert', 'on', [findCompressible(c), insert(c.table, rows(c.n, c.id, 12))]);

const findNeighbours = ({ table, n, dev }) =>
  find(`SELECT a.tableoid::regclass AS chunk, b.tableoid::regclass AS next FROM ${table} a JOIN ${table} b
    ON a.dev = b.dev AND b.ts > a.ts AND a.tableoid <> b.tableoid ORDER BY a.ts < ${day(n)}, a.ts::date, b.ts::date, a.dev <> ${dev} LIMIT 1`);
/** TimescaleDB garbles values when it merges chunks of which only one has had a column that was dropped. */
const findAlike = find(`SELECT a.relnatts AS width FROM pg_class a, pg_class b
  WHERE a.oid = :'chunk'::regclass AND b.oid = :'next'::regclass AND a.relnatts = b.relnatts`);
const onNeighbours = (statement) => (c) => [findNeighbours(c), findAlike, statement];

export const findIndex = ({ table }) =>
  find(
    `SELECT indexrelid::regclass AS index, relname AS index_name FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = '${table}'::regclass ORDER BY oid LIMIT 1`,
  );

const runPolicy = (add) => [find(`SELECT ${add} AS job`), 'CALL run_job(:job)', 'SELECT delete_job(:job)'];
const ageOf = (n) => `now() - ${day(n)}`;
const compressionPolicy = (table) => runPolicy(`add_compression_policy('${table}', interval '1 day')`);

const WHOLE_DIMENSION = ', "dev": [-9223372036854775808, 9223372036854775807]';
const quotedTime = (n) => `"${dayText(n)}"`;
const microseconds = (n) => Date.parse(dayText(n)) * 1000;
const slices = ({ kind }, n, time = quotedTime) =>
  `'{"ts": [${time(n)}, ${time(n + 1)}]${kind === 'space' ? WHOLE_DIMENSION : ''}}'`;

/** A table with rows that no pattern selects, on a day that no other step uses. */
export const stagedTable = (c) => [
  `CREATE TABLE ${c.staged} (LIKE ${c.table} INCLUDING ALL)`,
  insert(c.staged, rows(c.freeDay, c.id)),
];

const COLUMNSTORE = operations(
  'columnstore',
  { on: HYPERTABLES, full: true, exact: true, watch: storage, prefers: { compressible: true } },
  {
    compress_chunk: [{ weight: 8 }, compress],
    'compress-all': [{ weight: 4 }, (c) => compressAll(c.table)],
    convert_to_columnstore: onChunk("CALL convert_to_columnstore(:'chunk')"),
    decompress_chunk: [{ weight: 6, prefers: COMPRESSED }, onChunk("SELECT decompress_chunk(:'chunk', true)")],
    'decompress-all': [{ weight: 3, prefers: COMPRESSED }, (c) => decompressAll(c.table)],
    convert_to_rowstore: [{ prefers: COMPRESSED }, onChunk("CALL convert_to_rowstore(:'chunk')")],
    'compress-late-rows': [{ weight: 2 }, onPartial(RECOMPRESS)],
    'compress-recompress': onPartial("SELECT compress_chunk(:'chunk', recompress => true)"),
    recompress_chunk: [{ alone: true }, onPartial("CALL recompress_chunk(:'chunk')")],
    recompress_chunk_segmentwise: onPartial("SELECT INTERNAL.recompress_chunk_segmentwise(:'chunk')"),
    'recompress-whole': (c) => withSetting('enable_segmentwise_recompression', 'off', onPartial(RECOMPRESS)(c)),
    'compress-by-delete': (c) => withSetting('compress_truncate_behaviour', 'truncate_disabled', compress(c)),
    'compress-then-delete': (c) => withSetting('enable_delete_after_compression', 'on', compress(c)),
    'recompress-exclusively': (c) =>
      withSetting('enable_exclusive_locking_recompression', 'on', onPartial(RECOMPRESS)(c)),
    'recompress-not-in-memory': (c) =>
      withSetting('enable_in_memory_recompression', 'off', [
        ...compress(c),
        "SELECT compress_chunk(:'chunk', recompress => true)",
      ]),
    move_to_columnstore: [{ weight: 0.3 }, onPartial("SELECT INTERNAL.move_to_columnstore(:'chunk', true)")],
    'compress-and-merge': [
      { alone: true },
      (c) => [`ALTER TABLE ${c.table} SET (timescaledb.compress_chunk_time_interval = '2 days')`, compressAll(c.table)],
    ],
    rebuild_columnstore: (c) => [...compress(c), `CALL ${c.internal}.rebuild_columnstore(:'chunk')`],
    rebuild_sparse_index: [
      { watch: null },
      (c) => [...compress(c), `SELECT ${c.internal}.rebuild_sparse_index(:'chunk', true)`],
    ],
    compact_chunk: [
      { keys: KEYLESS },
      (c) => [...compress(c), ...directInsert(c), `SELECT ${c.internal}.compact_chunk(:'chunk')`],
    ],
    'direct-compress-insert': [{ weight: 5, watch: null, keys: KEYLESS }, directInsert],
    'direct-compress-new-chunk': [{ weight: 2, watch: null, keys: KEYLESS }, (c) => directInsert({ ...c, n: 3 })],
    'direct-compress-copy': [
      { weight: 3, watch: null, keys: KEYLESS },
      (c) => withSetting('enable_direct_compress_copy', 'on', [findCompressible(c), copy(c, 12)]),
    ],
    'direct-compress-sorted': [
      { watch: null, keys: KEYLESS },
      (c) => withSetting('enable_direct_compress_insert_client_sorted', 'on', directInsert(c)),
    ],
    'direct-compress-option': [
      { watch: null, keys: KEYLESS },
      (c) => [`ALTER TABLE ${c.table} SET (timescaledb.direct_compress)`, insert(c.table, rows(c.n, c.id, 12))],
    ],
    'set-segmentby': [{ watch: null }, (c) => compression(c.table, c.pick(['', 'dev', 'dev, val']))],
    'disable-compression': [
      { weight: 0.3, watch: null },
      (c) => [decompressAll(c.table), `ALTER TABLE ${c.table} SET (timescaledb.compress = false)`],
    ],
    'compress-update-decompress': [
      { changes: true, weight: 2 },
      (c) => [compressAll(c.table), updateSome(c), decompressAll(c.table)],
    ],
    'compress-delete-decompress': [
      { changes: true, deletesBatches: true, weight: 3 },
      (c) => [compressAll(c.table), `DELETE FROM ${c.table} WHERE dev = ${c.dev}`, decompressAll(c.table)],
    ],
    'delete-without-batch-delete': [
      { changes: true, watch: null },
      (c) =>
        withSetting('enable_compressed_direct_batch_delete', 'off', [`DELETE FROM ${c.table} WHERE dev = ${c.dev}`]),
    ],
    'compression-policy': [{ weight: 4, alone: true }, (c) => compressionPolicy(c.table)],
    'compression-policy-late-rows': [
      { weight: 3, alone: true },
      (c) => [...compress(c), insertSome(c), ...compressionPolicy(c.table)],
    ],
    'columnstore-policy': [
      { alone: true },
      (c) => [
        `CALL add_columnstore_policy('${c.table}', created_before => interval '0')`,
        ...runPolicy(
          `(SELECT max(job_id) FROM timescaledb_information.jobs WHERE hypertable_schema = '${c.schema}' AND hypertable_name = '${c.name}')`,
        ),
      ],
    ],
    policy_recompression: [
      { alone: true },
      (c) => [
        ...compress(c),
        insertSome(c),
        find(`SELECT jsonb_build_object('hypertable_id', id, 'recompress_after', '1 day')::text AS config
          FROM _timescaledb_catalog.hypertable WHERE schema_name = '${c.schema}' AND table_name = '${c.name}'`),
        `CALL ${c.internal}.policy_recompression(0, :'config')`,
      ],
    ],
    'compaction-policy': [
      { alone: true, keys: KEYLESS },
      (c) => [...compress(c), ...directInsert(c), ...runPolicy(`add_compaction_policy('${c.table}')`)],
    ],
  },
);

const CHUNKS = operations(
  'chunks',
  { on: HYPERTABLES, exact: true, prefers: { kind: 'hypertable' } },
  {
    merge_chunks: [{ full: true, weight: 3 }, onNeighbours("CALL merge_chunks(:'chunk', :'next')")],
    'merge_chunks-array': [{ full: true }, onNeighbours("CALL merge_chunks(ARRAY[:'chunk', :'next']::regclass[])")],
    merge_chunks_concurrently: [
      { full: true, alone: true },
      onNeighbours("CALL merge_chunks_concurrently(ARRAY[:'chunk', :'next']::regclass[])"),
    ],
    split_chunk: [{ full: true, weight: 3, splits: true }, onChunk("CALL split_chunk(:'chunk')")],
    'split-and-delete': [
      { full: true, changes: true, splits: true },
      (c) => [findChunk(c), "CALL split_chunk(:'chunk')", deleteSome(c)],
    ],
    reorder_chunk: [
      { full: true, alone: true },
      (c) => [findChunk(c), findIndex(c), "SELECT reorder_chunk(:'chunk', :'index')"],
    ],
    move_chunk: [
      { full: true, alone: true },
      (c) => [findChunk(c), findIndex(c), "SELECT move_chunk(:'chunk', 'elsewhere', 'elsewhere', :'index')"],
    ],
    'reorder-policy': [
      { full: true, alone: true, watch: storage },
      (c) => [
        insert(c.table, rows(4, c.id)),
        findIndex(c),
        ...runPolicy(`add_reorder_policy('${c.table}', :'index_name')`),
      ],
    ],
    'retention-policy': [
      { full: true, alone: true, weight: 2, watch: storage },
      (c) => runPolicy(`add_retention_policy('${c.table}', ${ageOf(c.n + 1)})`),
    ],
    drop_chunks: [{ weight: 2 }, (c) => `SELECT drop_chunks('${c.table}', older_than => ${day(c.n + 1)})`],
    'drop_chunks-newer': (c) => `SELECT drop_chunks('${c.table}', newer_than => ${day(c.n + 1)})`,
    'drop_chunks-created': [{ weight: 0.3 }, (c) => `SELECT drop_chunks('${c.table}', created_before => now())`],
    'drop-and-refill': (c) => [`SELECT drop_chunks('${c.table}', older_than => ${day(c.n + 1)})`, insertSome(c)],
    drop_chunk: [{ dropsOneChunk: true }, onChunk("SELECT INTERNAL.drop_chunk(:'chunk')")],
    create_chunk: (c) => [
      `SELECT ${c.internal}.create_chunk('${c.table}', ${slices(c, c.freeDay, microseconds)})`,
      insert(c.table, rows(c.freeDay, c.id)),
    ],
    'create_chunk-from-table': (c) => [
      ...stagedTable(c),
      `SELECT ${c.internal}.create_chunk('${c.table}', ${slices(c, c.freeDay, microseconds)}, chunk_table => '${c.staged}')`,
    ],
    attach_chunk: [
      { weight: 2 },
      (c) => [...stagedTable(c), `CALL attach_chunk('${c.table}', '${c.staged}', ${slices(c, c.freeDay)})`],
    ],
    'attach_chunk-streamed': [
      { endsSpare: true, needs: 'spare' },
      (c) => `CALL attach_chunk('${c.table}', '${c.spare}', ${slices(c, SPARE_DAY)})`,
    ],
    detach_chunk: [{ exact: false, narrow: true, weight: 2 }, onChunk("CALL detach_chunk(:'chunk')")],
    'detach-change-attach': [
      { exact: false, narrow: true },
      (c) => [
        find(
          `SELECT c AS chunk FROM show_chunks('${c.table}', newer_than => ${day(c.n)}, older_than => ${day(c.n + 1)}) c LIMIT 1`,
        ),
        "CALL detach_chunk(:'chunk')",
        'DELETE FROM :chunk WHERE id % 2 = 0',
        `CALL attach_chunk('${c.table}', :'chunk', ${slices(c, c.n)})`,
      ],
    ],
    freeze_chunk: (c) => [
      findChunk(c),
      `SELECT ${c.internal}.freeze_chunk(:'chunk')`,
      `SELECT ${c.internal}.unfreeze_chunk(:'chunk')`,
    ],
    set_chunk_time_interval: (c) => [
      `SELECT set_chunk_time_interval('${c.table}', interval '${c.pick(['12 h', '3 days'])}')`,
      insert(c.table, rows(4, c.id)),
    ],
    set_number_partitions: [
      { on: ['space'], prefers: {} },
      (c) => [`SELECT set_number_partitions('${c.table}', 3)`, insert(c.table, rows(4, c.id))],
    ],
    add_dimension: [
      { weight: 0.5 },
      (c) => [`TRUNCATE ${c.table}`, `SELECT add_dimension('${c.table}', 'id', number_partitions => 2)`, insertSome(c)],
    ],
    attach_tablespace: (c) => [
      `SELECT attach_tablespace('elsewhere', '${c.table}', true)`,
      insert(c.table, rows(4, c.id)),
      c.pick([`SELECT detach_tablespaces('${c.table}')`, `SELECT detach_tablespace('elsewhere', '${c.table}')`]),
    ],
    enable_chunk_skipping: [
      { full: true },
      (c) =>
        withSetting('enable_chunk_skipping', 'on', [
          `SELECT enable_chunk_skipping('${c.table}', 'id')`,
          insertSome(c),
          `SELECT disable_chunk_skipping('${c.table}', 'id')`,
        ]),
    ],
    create_hypertable: [
      { on: ['plain'], weight: 2, prefers: { late: true } },
      (c) =>
        `SELECT create_hypertable('${c.table}', 'ts', chunk_time_interval => interval '1 day', migrate_data => true)`,
    ],
    'new-hypertable-migrated': [
      { alone: true },
      (c) => [
        'BEGIN',
        `CREATE TABLE ${c.fresh} (LIKE ${c.table} INCLUDING ALL)`,
        insert(c.fresh, rows(c.n, c.id)),
        `SELECT create_hypertable('${c.fresh}', 'ts', migrate_data => true)`,
        'COMMIT',
      ],
    ],
    'new-hypertable-elsewhere': (c) => [
      `CREATE TABLE ${c.fresh} (LIKE ${c.table} INCLUDING ALL)`,
      `SELECT create_hypertable('${c.fresh}', 'ts', associated_schema_name => '${c.pick([c.hidden, c.other])}')`,
      insert(c.fresh, rows(c.n, c.id)),
    ],
    'new-chunk-without-triggers': (c) =>
      withSetting('enable_event_triggers', 'off', [insert(c.table, rows(c.freeDay, c.id))]),
    'new-chunk-auto-published': (c) =>
      withSetting('enable_chunk_auto_publication', 'on', [insert(c.table, rows(c.freeDay, c.id))]),
    'new-chunk-as-replica': (c) => [
      'SET session_replication_role = replica',
      insert(c.table, rows(c.freeDay, c.id)),
      'RESET session_replication_role',
    ],
    'new-hypertable-with': (c) => [
      `CREATE TABLE ${c.fresh} (${COLUMNS}) WITH (tsdb.hypertable, tsdb.partition_column = 'ts')`,
      insert(c.fresh, rows(c.n, c.id)),
    ],
  },
);

const refresh = (view, from = 'NULL', to = 'NULL') => `CALL refresh_continuous_aggregate('${view}', ${from}, ${to})`;
const findMaterialization = (view) =>
  find(`SELECT format('%I.%I', materialization_hypertable_schema, materialization_hypertable_name) AS materialization
    FROM timescaledb_information.continuous_aggregates WHERE format('%I.%I', view_schema, view_name) = '${view}'`);

/** An aggregate has the columns of every other table, so that one oracle serves both. */
export const createAggregate = (view, source, width = '12 h') => [
  `CREATE MATERIALIZED VIEW ${view} WITH (timescaledb.continuous, timescaledb.materialized_only) AS
    SELECT time_bucket('${width}', ts) AS ts, dev, count(*)::int AS id, sum(val)::int AS val FROM ${source} GROUP BY 1, 2 WITH NO DATA`,
  findMaterialization(view),
  { optional: 'ALTER TABLE :materialization REPLICA IDENTITY FULL' },
  refresh(view),
];

const contents = ({ aggregate }) => `SELECT string_agg(a::text, ',' ORDER BY a::text) FROM ${aggregate} a`;
const compressAggregate = ({ aggregate }) => [
  `ALTER MATERIALIZED VIEW ${aggregate} SET (timescaledb.compress)`,
  compressAll(aggregate),
];

const AGGREGATES = operations(
  'aggregates',
  { on: HYPERTABLES, full: true, exact: true, alone: true, needs: 'aggregate' },
  {
    refresh: [{ weight: 5, watch: contents }, (c) => refresh(c.aggregate)],
    'refresh-late-rows': [
      { weight: 3, watch: contents },
      (c) => [insertSome(c), refresh(c.aggregate, `'${dayText(c.n)}'`, `'${dayText(c.n + 1)}'`)],
    ],
    'refresh-force': (c) => `CALL refresh_continuous_aggregate('${c.aggregate}', NULL, NULL, force => true)`,
    'refresh-by-merge': [
      { watch: contents },
      (c) => withSetting('enable_merge_on_cagg_refresh', 'on', [insertSome(c), refresh(c.aggregate)]),
    ],
    'refresh-direct-compress': [
      { compressesAggregate: true, watch: contents },
      (c) =>
        withSetting('enable_direct_compress_on_cagg_refresh', 'on', [
          compressAggregate(c)[0],
          insert(c.table, rows(c.n, c.id, 12)),
          refresh(c.aggregate),
        ]),
    ],
    'refresh-policy': [
      { weight: 3, watch: contents },
      (c) => [
        insertSome(c),
        ...runPolicy(`add_continuous_aggregate_policy('${c.aggregate}', NULL, interval '1 day', interval '1 day')`),
      ],
    ],
    'compress-aggregate': [{ weight: 3, compressesAggregate: true }, compressAggregate],
    'decompress-aggregate': (c) => [...compressAggregate(c), decompressAll(c.aggregate)],
    'aggregate-compression-policy': [
      { compressesAggregate: true },
      (c) => [
        compressAggregate(c)[0],
        find(
          `SELECT add_continuous_aggregate_policy('${c.aggregate}', interval '3 days', interval '1 day', interval '1 day') AS refresh`,
        ),
        ...runPolicy(`add_compression_policy('${c.aggregate}', interval '7 days')`),
        'SELECT delete_job(:refresh)',
      ],
    ],
    'drop-aggregate-chunks': (c) => `SELECT drop_chunks('${c.aggregate}', older_than => ${day(100)})`,
    'new-aggregate': [{ needs: null }, (c) => createAggregate(c.fresh, c.table)],
    'hierarchical-aggregate': (c) => createAggregate(c.fresh, c.aggregate, '1 day'),
    'truncate-aggregate': (c) => `TRUNCATE ${c.aggregate}`,
    'rename-aggregate': [
      { exact: false, weight: 0.5 },
      (c) => `ALTER MATERIALIZED VIEW ${c.aggregate} RENAME TO t${c.id}`,
    ],
    'drop-aggregate': [{ exact: false, weight: 0.5 }, (c) => `DROP MATERIALIZED VIEW ${c.aggregate} CASCADE`],
  },
);

export const TIMESCALEDB = [...COLUMNSTORE, ...CHUNKS, ...AGGREGATES];
