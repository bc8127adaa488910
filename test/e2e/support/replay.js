/** The columns of every table that is replayed. */
export const COLUMNS = 'ts timestamptz NOT NULL, dev int NOT NULL, val int';

export const day = (n) => `'2024-01-01Z'::timestamptz + ${n} * interval '1 day'`;

/** One row for each device on each day from `from` to `to`. */
export const grid = (from, to, devices, val = 0) =>
  `SELECT ${day('d')}, dev, ${val} FROM generate_series(${from}, ${to}) d, generate_series(1, ${devices}) dev`;

export const createHypertable = (name, { key = true, days = 1 } = {}) => `
  CREATE TABLE ${name} (${COLUMNS}${key ? ', PRIMARY KEY (ts, dev)' : ''});
  SELECT create_hypertable('${name.replaceAll("'", "''")}', 'ts', chunk_time_interval => interval '${days} days');`;

export const compressible = (name) =>
  `ALTER TABLE ${name} SET (timescaledb.compress, timescaledb.compress_segmentby = 'dev', timescaledb.compress_orderby = 'ts');`;

const dayOf = (ts) => (Date.parse(ts) - Date.parse('2024-01-01Z')) / 86_400_000;

/** A range in days, such as `2..3`, `..3` or `all`. */
export const rangeText = (range) =>
  range ? [range.start, range.end].map((ts) => (ts ? dayOf(ts) : '')).join('..') : 'all';

const isIn = (range, { ts }) =>
  !range ||
  ((!range.start || Date.parse(ts) >= Date.parse(range.start)) &&
    (!range.end || Date.parse(ts) < Date.parse(range.end)));

/** An event in a few words, such as `u public.m 2/1=5` for an update of device 1 on day 2. */
export function summary({ value }) {
  const { op, source, before, after, chunk, resync, message } = value;
  const row = after ?? before;
  const head = `${op} ${source.schema}.${source.table}`;
  if (message) return `m ${message.prefix}`;
  if (resync) return `${head} ${rangeText(resync.range)}`;
  if (chunk) return `${head} ${chunk.range ? `${dayOf(chunk.range.start)}..${dayOf(chunk.range.end)}` : '?'}`;
  return row ? `${head} ${dayOf(row.ts)}/${row.dev}${after ? `=${row.val}` : ''}` : head;
}

const keyOf = ({ ts, dev }) => `${new Date(ts).toISOString()} ${dev}`;
const textOf = (row) => `${keyOf(row)} ${row.val}`;

/**
 * Applies events as a consumer would. `faults` has each that a stream without repeats cannot have: an insert of a
 * row that is there, or a change to one that is not.
 */
export function replay(lines, table) {
  const rows = new Map();
  const faults = [];
  let isRepaired = false;
  for (const line of lines.filter(({ value }) => value.source.table === table)) {
    const { op, before, after, chunk, resync, source } = line.value;
    const isThere = (before ?? after) && rows.has(keyOf(before ?? after));
    const isAgain = op === 'r' && source.snapshot === 'incremental' && !isRepaired;
    if (('cr'.includes(op) && isThere && !isAgain) || ('ud'.includes(op) && !isThere)) faults.push(summary(line));
    isRepaired ||= op === 'resync';
    if (op === 't') rows.clear();
    if (op === 'chunk_dropped' || op === 'resync') {
      for (const [key, row] of rows) if (isIn((chunk ?? resync).range, row)) rows.delete(key);
    }
    if (before) rows.delete(keyOf(before));
    if (after) rows.set(keyOf(after), after);
  }
  return { rows: [...rows.values()].map(textOf).sort(), faults };
}

/** A table's rows as `replay` gives them. */
export const rowsOf = async (database, table) =>
  (await database.rows(`SELECT ts, dev, val FROM ${table}`)).map(textOf).sort();
