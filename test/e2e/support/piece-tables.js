import { expect } from 'vitest';
import { seeded } from './random.js';

const minute = (n) => `('2024-01-01Z'::timestamptz + ${n} * interval '1 minute')`;
const hypertable = (name) => `SELECT create_hypertable('${name}', 'k', chunk_time_interval => interval '5 hours')`;
const full = (name) => `ALTER TABLE ${name} REPLICA IDENTITY FULL`;

/** Tables with the columns k, dev and val, each divided in its own way. `k` gives the value of k for row number n. */
export const TABLES = {
  hyper: { type: 'timestamptz', k: minute, key: 'k, dev', rest: hypertable },
  spaced: {
    type: 'timestamptz',
    k: minute,
    key: 'k, dev',
    rest: (name) => `${hypertable(name)}; SELECT add_dimension('${name}', 'dev', 2)`,
  },
  compressed: {
    type: 'timestamptz',
    k: minute,
    key: 'k, dev',
    rest: (name) =>
      `${hypertable(name)}; ALTER TABLE ${name} SET (timescaledb.compress, timescaledb.compress_segmentby = 'dev')`,
    after: (name) => `SELECT compress_chunk(c) FROM show_chunks('${name}') c`,
    needsFullEdition: true,
  },
  serial: { type: 'int8', k: (n) => `(${n} - 100)`, key: 'k' },
  uuids: { type: 'uuid', k: (n) => `md5((${n})::text)::uuid`, key: 'k' },
  texts: { type: 'text', k: (n) => `('é-' || ${n})`, key: 'k' },
  composite: { type: 'int', k: (n) => n, key: 'dev, k' },
  keyless: { type: 'int', k: (n) => `nullif(${n}, 7)`, rest: full },
  keyless_text: { type: 'text', k: (n) => `('x' || ${n})`, rest: full },
  parted: {
    type: 'int',
    k: (n) => n,
    key: 'k',
    options: 'PARTITION BY HASH (k)',
    rest: (name) =>
      [0, 1]
        .map((i) => `CREATE TABLE parts.p${i} PARTITION OF ${name} FOR VALUES WITH (MODULUS 2, REMAINDER ${i})`)
        .join(';'),
  },
};

export function createTables(tables, rows) {
  const statements = Object.entries(tables).flatMap(([name, { type, k, key, options = '', rest, after }]) => [
    `CREATE TABLE ${name} (k ${type}, dev int, val int${key ? `, PRIMARY KEY (${key})` : ''}) ${options}`,
    rest?.(name),
    // Most rows have the same dev, so that no table can be divided by it.
    `INSERT INTO ${name} SELECT ${k('n')}, greatest(n % 20 - 17, 0), 0 FROM generate_series(1, ${rows}) n`,
    after?.(name),
  ]);
  return ['CREATE SCHEMA parts', ...statements.filter(Boolean)].join(';');
}

/** Inserts, updates, deletes and changes keys all over the tables, until the function that it gives is called. */
export async function keepChanging(database, tables, rows, seed) {
  const [client, random] = [await database.connect(), seeded(seed)];
  let isStopped = false;
  const writing = (async () => {
    for (let fresh = rows + 1; !isStopped; fresh++) {
      const [name, { k, type, needsFullEdition }] = random.pick(Object.entries(tables));
      const where = `WHERE k = ${k(1 + random.below(rows))}`;
      // A row cannot be moved to another chunk.
      const moved = type === 'timestamptz' ? `k + interval '1 second'` : k(fresh);
      const statement = random.pick([
        `INSERT INTO ${name} VALUES (${k(fresh)}, 0, 0)`,
        `UPDATE ${name} SET val = val + 1 ${where}`,
        // TimescaleDB refuses to change the key of a compressed row.
        ...(needsFullEdition ? [] : [`UPDATE ${name} SET k = ${moved} ${where}`]),
        `DELETE FROM ${name} ${where}`,
      ]);
      await client.query(`${statement}; SELECT pg_sleep(0.004)`);
    }
  })();
  writing.catch(() => {});
  return () => {
    isStopped = true;
    return writing;
  };
}

const textOf = (type, { k, dev, val }) => `${type === 'timestamptz' ? Date.parse(k) : k} ${dev} ${val}`;

/** Replays events into a multiset. No row may come twice, and no change may concern a row that is not there. */
export async function expectExactReplay(database, tables, events) {
  for (const [name, { type, key }] of Object.entries(tables)) {
    const keyOf = (row) => (key ? JSON.stringify(key.split(', ').map((column) => row[column])) : textOf(type, row));
    const [rows, faults] = [new Map(), []];
    for (const { op, before, after } of events.filter(({ source }) => source.table === name)) {
      if (op === 'resync') rows.clear();
      if ('ud'.includes(op) && !rows.delete(keyOf(before ?? after)))
        faults.push(`${op} of no row ${keyOf(before ?? after)}`);
      if (after && rows.has(keyOf(after))) faults.push(`${op} again ${keyOf(after)}`);
      if (after) rows.set(keyOf(after), textOf(type, after));
    }
    const stored = await database.rows(`SELECT to_jsonb(t) AS row FROM ${name} t`);
    expect(faults, name).toEqual([]);
    expect([...rows.values()].sort(), name).toEqual(stored.map(({ row }) => textOf(type, row)).sort());
  }
}
