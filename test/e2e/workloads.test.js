import { expect } from 'vitest';
import { APACHE, FULL, stage, testOn } from './support/stage.js';

const hypertable = (name, column, more = '') =>
  `SELECT create_hypertable('${name}', '${column}', chunk_time_interval => interval '1 day'${more});`;
const moment = "'2024-01-01Z'::timestamptz + n * interval '5 h'";
const TEN = 'FROM generate_series(1, 10) n';

/** A base type that reads and prints as another does, like one of an extension. */
const baseType = (name, like) => `
  CREATE TYPE ${name};
  CREATE FUNCTION ${name}_in(cstring) RETURNS ${name} LANGUAGE internal IMMUTABLE STRICT AS '${like}in';
  CREATE FUNCTION ${name}_out(${name}) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT AS '${like}out';
  CREATE TYPE ${name} (INPUT = ${name}_in, OUTPUT = ${name}_out, LIKE = ${like.replace('_', '')});`;

const traces = (tagMap) => `
  CREATE SCHEMA _ps_trace; CREATE DOMAIN trace_id AS uuid; ${tagMap} CREATE TYPE status_code AS ENUM ('unset', 'ok', 'error');
  CREATE TABLE _ps_trace.span (trace_id trace_id, span_id int8, parent_span_id int8, operation_id int8, start_time timestamptz,
    end_time timestamptz, duration_ms float8 GENERATED ALWAYS AS (extract(epoch FROM end_time - start_time) * 1000) STORED,
    status_code status_code, event_time tstzrange, span_tags tag_map, PRIMARY KEY (span_id, trace_id, start_time));
  ${hypertable('_ps_trace.span', 'start_time')}
  CREATE TABLE _ps_trace.event (time timestamptz NOT NULL, trace_id trace_id, tags tag_map); ${hypertable('_ps_trace.event', 'time')}
  CREATE TABLE _ps_trace.operation (id int8 PRIMARY KEY, service_name_id int8, span_kind text, span_name text);
  CREATE TABLE _ps_trace.tag (id int8, key_id int8, key text, value jsonb, UNIQUE (key, value)) PARTITION BY HASH (key);
  CREATE TABLE _ps_trace.tag_0 PARTITION OF _ps_trace.tag FOR VALUES WITH (MODULUS 2, REMAINDER 0);
  CREATE TABLE _ps_trace.tag_1 PARTITION OF _ps_trace.tag FOR VALUES WITH (MODULUS 2, REMAINDER 1)`;

const traceWorkload = (tagMap) => ({
  sql: traces(tagMap),
  writes: [
    `INSERT INTO _ps_trace.span (trace_id, span_id, parent_span_id, start_time, end_time, status_code, event_time, span_tags)
      SELECT md5(n::text)::uuid, 9223372036854775807 - n, nullif(n % 2, 1), ${moment}, ${moment} + interval '3 ms', 'ok',
        tstzrange(${moment}, NULL), '{"1": 2}' ${TEN}`,
    `INSERT INTO _ps_trace.event SELECT ${moment}, md5(n::text)::uuid, '{}' ${TEN}`,
    `INSERT INTO _ps_trace.operation SELECT n, n, 'server', 'GET /' || n ${TEN}`,
    `INSERT INTO _ps_trace.tag SELECT n, n, 'key' || n, to_jsonb(n) ${TEN}`,
  ],
  counts: { 'c span': 10, 'c event': 10, 'c operation': 10, 'c tag': 10 },
  shows: ['"span_id":9223372036854775806', '"status_code":"ok"', '"span_tags":"{\\"1\\": 2}"'],
});

const metric = (name) => `
  CREATE TABLE prom_data."${name}" (time timestamptz NOT NULL, value float8, series_id int8);
  CREATE UNIQUE INDEX ON prom_data."${name}" (series_id, time); ${hypertable(`prom_data."${name}"`, 'time')}
  INSERT INTO prom_data."${name}" SELECT ${moment}, 'NaN', n ${TEN}`;

const WORKLOADS = {
  'Promscale traces with domains': traceWorkload('CREATE DOMAIN tag_map AS jsonb;'),
  'Promscale traces with base types': traceWorkload(baseType('tag_map', 'jsonb_')),
  'Promscale metrics': {
    sql: `CREATE SCHEMA prom_data; CREATE DOMAIN label_array AS int[];
      CREATE TABLE series (id int8, metric_id int, labels label_array, delete_epoch int8, PRIMARY KEY (id, metric_id)) PARTITION BY LIST (metric_id)`,
    writes: [
      ...['up', 'node:CPU:rate5m'].map(metric),
      `CREATE TABLE series_1 PARTITION OF series FOR VALUES IN (1); INSERT INTO series SELECT n, 1, ARRAY[n, 0] ${TEN}`,
      'UPDATE series SET delete_epoch = 1 WHERE id < 3',
      'DELETE FROM series WHERE delete_epoch = 1',
    ],
    counts: { 'c up': 10, 'c node:CPU:rate5m': 10, 'c series': 10, 'u series': 2, 'd series': 2 },
    shows: ['"value":"NaN"', '"labels":[10,0]'],
  },
  pg_prometheus: {
    sql: `${baseType('prom_sample', 'text')} CREATE TABLE metrics_samples (sample prom_sample);
      CREATE TABLE metrics_values (time timestamptz NOT NULL, value float8, labels_id int); ${hypertable('metrics_values', 'time')}
      CREATE TABLE metrics_labels (id serial PRIMARY KEY, metric_name text, labels jsonb)`,
    writes: [
      `INSERT INTO metrics_samples VALUES ('cpu{host="a"} 1.5 1704067200000');
        INSERT INTO metrics_labels VALUES (1, 'cpu', '{"host": "a"}'); INSERT INTO metrics_values SELECT ${moment}, n, 1 ${TEN}`,
    ],
    counts: { 'c metrics_samples': 1, 'c metrics_labels': 1, 'c metrics_values': 10 },
    shows: ['"sample":"cpu{host=\\"a\\"} 1.5 1704067200000"'],
  },
  Telegraf: {
    writes: [1, 2].flatMap((round) => [
      'CREATE TABLE cpu (time timestamp NOT NULL, tag_id int8)',
      `${hypertable('cpu', 'time')} INSERT INTO cpu SELECT ${moment}, n ${TEN}`,
      `ALTER TABLE cpu ADD usage_idle float8; INSERT INTO cpu SELECT ${moment}, n, 99.5 ${TEN}`,
      `ALTER TABLE cpu RENAME TO cpu_${round}`,
      `INSERT INTO cpu_${round} SELECT ${moment} ${TEN}`,
    ]),
    counts: { 'c cpu': 40, 'c cpu_1': 10, 'c cpu_2': 10 },
    shows: ['"usage_idle":99.5'],
  },
  'sensor readings': {
    sql: `CREATE TABLE conditions (time timestamptz NOT NULL, location text NOT NULL, temperature float8, humidity float8);
      ${hypertable('conditions', 'time', ", partitioning_column => 'location', number_partitions => 4")}`,
    writes: [`INSERT INTO conditions SELECT ${moment}, 'room ' || n, 20 + n / 4.0, 50 ${TEN}`],
    counts: { 'c conditions': 10 },
    shows: ['"location":"room 1","temperature":20.25'],
  },
};

const COMPRESSED = {
  'compressed metrics that gain a column, and their downsampling': {
    sql: `CREATE SCHEMA prom_data; ${metric('up')}; ALTER TABLE prom_data.up SET (timescaledb.compress, timescaledb.compress_segmentby = 'series_id')`,
    writes: [
      "SELECT compress_chunk(c) FROM show_chunks('prom_data.up') c",
      `ALTER TABLE prom_data.up ADD extra int; INSERT INTO prom_data.up SELECT ${moment}, 1, 99, 7 ${TEN}`,
      `CREATE MATERIALIZED VIEW hourly WITH (timescaledb.continuous) AS SELECT time_bucket('1 h', time) AS time, series_id,
        min(value), max(value), avg(value) FROM prom_data.up GROUP BY 1, 2`,
    ],
    counts: { 'compression up': 3, 'c up': 10, 'c hourly': 20 },
    shows: ['"extra":7', '"avg":"NaN"'],
  },
};

const everything = { includes: ['*.*'] };

for (const [editions, workloads] of [
  [APACHE, WORKLOADS],
  [FULL, COMPRESSED],
]) {
  for (const [name, { sql, writes, counts, shows }] of Object.entries(workloads)) {
    testOn(editions, `${name} streams`, async (edition) => {
      const s = await stage(edition, {
        sql,
        config: { timescaledb: { hypertables: everything }, postgresql: { tables: everything } },
      });
      await s.start();
      await s.run(...writes);
      await s.sync();
      const tally = {};
      for (const { value } of s.lines) {
        const kind = `${value.op} ${value.source.table}`;
        tally[kind] = (tally[kind] ?? 0) + 1;
      }
      expect(tally).toEqual(counts);
      for (const text of shows) expect(s.streamer.rawLines.join()).toContain(text);
    });
  }
}
