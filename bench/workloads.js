// Every change has its own `seq_no`, from 1 up in commit order, by which a reader checks that all have arrived.

export const TABLE = 'public.measurements';

export const CHUNKS = 10;

/** Microseconds that a row's time is ahead of the row before it: `rows` of them span all the chunks. */
const step = (rows) => Math.floor((CHUNKS * 86_400e6) / (rows + 1));
export const timeOf = (number, rows) => `timestamptz '2025-01-01Z' + ${number} * ${step(rows)}::int8 * interval '1 us'`;

const NARROW = {
  columns: `device int, region text, temperature float8, humidity float8, battery int, online boolean`,
  values: `n % 1000, 'region-' || n % 16, n % 4001 / 100.0, n % 9973 / 100.0, n % 101, n % 7 > 0`,
};

const WIDE = {
  columns: `trace_id uuid, span_id int8, parent_span_id int8, service text, operation text, duration_ms float8,
    status text, status_message text, span_tags jsonb, resource_tags jsonb`,
  values: `md5((n / 8)::text)::uuid, hashint8extended(n, 1), hashint8extended(n - 1, 1), 'service-' || n % 40,
    'GET /api/v2/accounts/{id}/orders/' || n % 200, n % 100003 / 100.0, 'ok', repeat('finished ', (n % 5)::int),
    jsonb_build_object('http.method', 'GET', 'http.status_code', 200, 'http.url', 'https://shop.test/' || md5(n::text),
      'http.user_agent', 'Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/128.0', 'net.peer.port', n % 65536,
      'db.statement', 'SELECT "id", "total" FROM "orders" WHERE "account" = $1 ORDER BY "placed" DESC LIMIT 50',
      'retries', jsonb_build_array(n % 3, n % 5), 'cache.hit', n % 2 = 0),
    jsonb_build_object('service.version', '1.' || n % 9, 'host.name', 'node-' || n % 64, 'k8s.namespace.name', 'shop',
      'k8s.pod.name', 'pod-' || md5((n % 500)::text), 'telemetry.sdk.language', 'java', 'cloud.region', 'eu-west-1')`,
};

export const createTable = (table, { columns } = NARROW) => `
  CREATE TABLE ${table} (seq_no int, time timestamptz, ${columns}, PRIMARY KEY (seq_no, time));
  PERFORM create_hypertable('${table}', 'time', chunk_time_interval => interval '1 day', create_default_indexes => false);`;

/** Inserts the rows numbered `series`, the arguments of generate_series, out of `rows` in all. */
export const insertRows = (table, series, rows, { values } = NARROW) =>
  `INSERT INTO ${table} SELECT n, ${timeOf('n', rows)}, ${values} FROM generate_series(${series}) n`;

/** The other contenders miss the first rows of a chunk that is new, so all chunks are made beforehand. */
export const createChunks = (table) => `
  INSERT INTO ${table} (seq_no, time) SELECT 0, ${timeOf('n', CHUNKS - 1)} + interval '1 h' FROM generate_series(0, ${CHUNKS - 1}) n;
  DELETE FROM ${table};`;

/** Runs `body` for each `size` rows, which it finds numbered from `low` to `high`, in a transaction of its own. */
export const inTransactions = (rows, size, body) => `
  DO $$ DECLARE high int8; BEGIN
    FOR low IN 1..${rows} BY ${size} LOOP high := least(low + ${size} - 1, ${rows}); ${body}; COMMIT; END LOOP;
  END $$`;

const inserts = (title, shape, size) => ({
  title,
  prepare: () => [`DO $$ BEGIN ${createTable(TABLE, shape)} ${createChunks(TABLE)} END $$`],
  load: (rows) => [inTransactions(rows, size ?? rows, insertRows(TABLE, 'low, high', rows, shape))],
});

const narrow = inserts('narrow metrics, 1,000 to a transaction', NARROW, 1000);

const between = (from, to, rows) =>
  `seq_no BETWEEN ${from} AND ${to} AND time BETWEEN ${timeOf(`(${from})`, rows)} AND ${timeOf(`(${to})`, rows)}`;

/** `prepare` runs before the slot is made and `load` after it. Each gives statements. */
export const WORKLOADS = {
  narrow,
  wide: inserts('wide spans with jsonb, 100 to a transaction', WIDE, 100),
  single: inserts('one-row transactions', NARROW, 1),
  huge: inserts('narrow metrics in one transaction', NARROW),
  mixed: {
    title: '20% inserts, 50% updates and 30% deletes, 1,000 to a transaction',
    prepare: (rows) => [...narrow.prepare(), `${insertRows(TABLE, `1, ${rows}`, rows)} WHERE (n - 1) % 1000 >= 200`],
    load: (rows) => [
      inTransactions(
        rows,
        1000,
        `${insertRows(TABLE, 'low, least(low + 199, high)', rows)};
        UPDATE ${TABLE} SET battery = battery + 1 WHERE ${between('low + 200', 'low + 699', rows)};
        DELETE FROM ${TABLE} WHERE ${between('low + 700', 'high', rows)}`,
      ),
    ],
  },
};

const stored = (title, ...statements) => ({
  title,
  prepare: (rows) => [...narrow.prepare(), ...narrow.load(rows), ...statements, `VACUUM ANALYZE ${TABLE}`],
  load: () => [],
});

/** Tables that are full before the slot is made, for snapshots. */
export const STORED = {
  plain: stored(`narrow rows in ${CHUNKS} chunks`),
  compressed: stored(
    `narrow rows in ${CHUNKS} compressed chunks`,
    `ALTER TABLE ${TABLE} SET (timescaledb.compress, timescaledb.compress_segmentby = 'region')`,
    `SELECT compress_chunk(chunk) FROM show_chunks('${TABLE}') chunk`,
  ),
};

/** Narrow metrics that visit every chunk of `tables` hypertables in their first half, and again in their second. */
export function spreadOver(tables) {
  const eachTable = (sql) => `DO $$ BEGIN FOR t IN 0..${tables - 1} LOOP ${sql}; COMMIT; END LOOP; END $$`;
  const run = (sql) => `EXECUTE replace($sql$ ${sql} $sql$, '@table', 'public.measurements_' || t)`;
  const insert = `INSERT INTO @table SELECT n, ${timeOf(`(n % ${CHUNKS})`, CHUNKS - 1)} + interval '1 h', ${NARROW.values}
    FROM generate_series($1, $2) n`;
  return {
    title: `${(tables * CHUNKS).toLocaleString('en')} chunks, ${CHUNKS} to a hypertable`,
    prepare: () => [eachTable(run(`DO $do$ BEGIN ${createTable('@table')} ${createChunks('@table')} END $do$`))],
    load: (rows, size) => [
      inTransactions(
        rows,
        size,
        `DECLARE t int := low / ${size} % ${tables}; BEGIN ${run(insert)} USING low, high; END`,
      ),
    ],
  };
}
