import { expect, test } from 'vitest';
import { hypertail, testDatabase } from '../support/index.js';
import { hasReleased, releasedProgram } from '../support/released.js';
import { CREATE_THE_END, linesUntilTheEnd, streamConfig, writeTheEnd } from './support/streams.js';

const TABLES = ['shown', 'hidden', 'plain'];

/** Too long and too random to stay in its row. */
const LARGE = `(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) n)`;

const rows = (table, from, to) => `
  INSERT INTO ${table} SELECT timestamptz '2024-01-01Z' + n % 2 * interval '30 days', n, n * 1.25, 9007199254740993,
    'é "quoted"', '{"a": [1, null]}', '{1,NULL}', 'secret', nullif(n, 12), 'secret-é' || n, 'short'
  FROM generate_series(${from}, ${to}) n;`;

const create = (table) => `
  CREATE TABLE ${table} (time timestamptz, id int4, price numeric(8, 2), big int8, label text, doc jsonb, list int4[],
    email text, grade int4 DEFAULT 7, card text, note text, PRIMARY KEY (id, time));
  ${table === 'plain' ? 'ALTER TABLE plain REPLICA IDENTITY FULL' : `SELECT create_hypertable('${table}', 'time')`};
  ${rows(table, 1, 4)}`;

/** They stay within the chunks that exist, so no event depends on when a new chunk is found. */
const changes = (table) => [
  rows(table, 11, 14),
  `UPDATE ${table} SET note = ${LARGE} WHERE id = 11`,
  `UPDATE ${table} SET price = NULL WHERE id IN (11, 12)`,
  `UPDATE ${table} SET id = 21 WHERE id = 1`,
  // The filter keeps the delete that this gives in Debezium's format, and drops the insert.
  `UPDATE ${table} SET id = 23 WHERE id = 2`,
  `DELETE FROM ${table} WHERE id IN (4, 13); SELECT pg_logical_emit_message(true, 'app', '${table}')`,
  `TRUNCATE ${table}`,
];

const tables = { includes: ['public.hidden', 'public.plain'] };
const SINK = {
  tombstone: true,
  rules: { a: { tables, exclude: ['email'], mask: ['grade'], hash: ['card'], salt: 'salt' } },
  filters: {
    some: { tables, condition: 'key?.id in [3, 13, 23]', default: false },
    // This drops every row if a filter sees a hidden value.
    hidden: { tables, condition: 'value.after == nil || (value.after.email == nil && value.after.grade != 11)' },
  },
};
const FORMATS = [
  { sink: { ...SINK, format: 'classic' }, shows: ['"after":null'] },
  {
    sink: { ...SINK, format: 'debezium', schemas: true, debezium: { transactions: true } },
    shows: ['"status":"END"', '"value":null', '__debezium_unavailable_value', '__debezium.newkey'],
  },
];

/** Four of each table, less the one that the filter drops from two of them. */
const COPIED_ROWS = 10;

const isCopied = (line) => line.includes('"op":"r"');

/** Both programs read the same WAL, so only their run ids, their clocks and the positions of their copies may differ. */
function comparable(line) {
  const own = isCopied(line)
    ? /(?<="ts_.s":|"lsn":|"sequence":"\[null,\\")\d+|(?<="lsn":"|"copy-)[\dA-F/]+/g
    : /(?<=(?:\}|"op":"\w"),"ts_ms":)\d+(,"ts_us":\d+,"ts_ns":\d+)?/g;
  return line.replace(own, '0').replace(/(?<=runId":")[\w-]+/, '');
}

test.skipIf(!hasReleased())('the events of a workload are those of the released version, byte for byte', async () => {
  const database = await testDatabase('new');
  await database.query(CREATE_THE_END + TABLES.map(create).join(''));
  const released = await releasedProgram();
  const streamers = [];
  for (const { sink } of FORMATS) {
    for (const program of [released, undefined]) {
      const options = { tables: ['plain'], hypertables: ['shown', 'hidden'], snapshot: 'initial_only', sink };
      const streamer = await (await hypertail(streamConfig(database, options), { program })).ready();
      await streamer.until(() => streamer.rawLines.filter(isCopied).length >= COPIED_ROWS);
      streamers.push(streamer);
    }
  }
  // An event names the commit before it. This one gives no event, and is the same for all of them.
  await database.query('UPDATE hidden SET price = 0 WHERE id = 3');
  for (const statement of TABLES.flatMap(changes)) await database.query(statement);
  await writeTheEnd(database);

  const outputs = await Promise.all(streamers.map(linesUntilTheEnd));
  for (const { sink, shows } of FORMATS) {
    const [before, now] = outputs.splice(0, 2);
    expect(now.map(comparable), sink.format).toEqual(before.map(comparable));
    const expected = [...shows, ...[...'rcudtm'].map((op) => `"op":"${op}"`), '"grade":"********"'];
    expect(expected.filter((text) => !now.some((line) => line.includes(text)))).toEqual([]);
    expect(now.filter((line) => /"table":"(hidden|plain)"/.test(line)).join()).not.toMatch(/secret|"id":(3|13|23),/);
  }
});
