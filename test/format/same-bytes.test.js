import { expect, onTestFinished, test } from 'vitest';
import { groupBy } from './support/compare.js';
import { fillTypeTables, TYPES } from './support/samples.js';
import { databaseWithTypes, linesUntilTheEnd, stream, writeTheEnd } from './support/streams.js';

const FORMATS = ['classic', 'debezium'];

/** As far as can be from what Hypertail asks for. */
const UNUSUAL_SETTINGS = {
  TimeZone: 'Asia/Kathmandu',
  DateStyle: 'German, DMY',
  IntervalStyle: 'sql_standard',
  extra_float_digits: '-10',
  bytea_output: 'escape',
  standard_conforming_strings: 'off',
  search_path: 'nowhere',
};

// LATIN1 has no tiger.
const types = TYPES.map((each) => ({
  ...each,
  literals: each.literals.map((text) => text?.replace('🐯', 'ß') ?? null),
}));
const tables = types.map(({ table }) => table);
const rowCount = types.flatMap(({ literals }) => literals).length;

/** By table, the text of each `after`, exactly as it was written. */
function rowsOf(lines, op) {
  const rows = lines.filter((line) => line.includes(`"op":"${op}"`));
  expect(rows).toHaveLength(rowCount);
  const groups = groupBy(rows, (line) => /"table":"(\w+)"/.exec(line)[1]);
  return Object.fromEntries(
    [...groups].map(([table, all]) => [table, all.map((line) => /"after":(.*),"source":/.exec(line)[1]).sort()]),
  );
}

/** For each format, every type's rows from a snapshot and from the stream. */
async function capture({ encoding, settings = {}, env }) {
  const database = await databaseWithTypes({ encoding });
  onTestFinished(() => database.drop());
  await database.query(`SET client_encoding = 'UTF8'; SET TimeZone = 'UTC'`);
  await database.query(fillTypeTables(types));
  for (const [name, value] of Object.entries(settings)) {
    await database.query(`ALTER DATABASE ${database.name} SET ${name} = '${value}'`);
  }
  const streamers = await Promise.all(
    FORMATS.map((format) =>
      stream(database, { tables, env, snapshot: 'initial_only', sink: { format, schemas: false } }),
    ),
  );
  for (const streamer of streamers) await streamer.until(() => streamer.lines.length >= rowCount);
  await database.query(tables.map((table) => `DELETE FROM ${table};`).join('') + fillTypeTables(types));
  await writeTheEnd(database);
  const outputs = await Promise.all(streamers.map(linesUntilTheEnd));
  return outputs.map((lines) => ({ copied: rowsOf(lines, 'r'), streamed: rowsOf(lines, 'c') }));
}

test('`after` has the same bytes whether copied or streamed, and under any encoding, zone and display settings', async () => {
  const usual = await capture({ encoding: 'UTF8' });
  for (const { copied, streamed } of usual) expect(copied).toEqual(streamed);
  expect(usual[0].streamed.t_text.join()).toContain('é ß');
  const env = { TZ: 'Pacific/Chatham', PGTZ: 'Pacific/Chatham', PGDATESTYLE: 'SQL, MDY' };
  expect(await capture({ encoding: 'LATIN1', settings: UNUSUAL_SETTINGS, env })).toEqual(usual);
});
