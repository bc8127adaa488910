import { expect, onTestFinished, test } from 'vitest';
import { CREATE_WIDE, FILL_WIDE, WIDE_ROW_COUNT } from './support/samples.js';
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
const FILL = FILL_WIDE.replace('🐯', 'ß');

/** The text of each `after`, exactly as it was written. */
function rowsOf(lines, op) {
  const rows = lines.filter((line) => line.includes(`"op":"${op}"`));
  expect(rows).toHaveLength(WIDE_ROW_COUNT);
  return rows.map((line) => /"after":(.*),"source":/.exec(line)[1]).sort();
}

/** For each format, every type's rows from a snapshot and from the stream. */
async function capture({ encoding, settings = {}, env }) {
  const database = await databaseWithTypes({ types: [], encoding });
  onTestFinished(() => database.drop());
  await database.query(`SET client_encoding = 'UTF8'; SET TimeZone = 'UTC'`);
  await database.query(CREATE_WIDE + FILL);
  for (const [name, value] of Object.entries(settings)) {
    await database.query(`ALTER DATABASE ${database.name} SET ${name} = '${value}'`);
  }
  const streamers = await Promise.all(
    FORMATS.map((format) =>
      stream(database, { tables: ['wide'], env, snapshot: 'initial_only', sink: { format, schemas: false } }),
    ),
  );
  for (const streamer of streamers) await streamer.until(() => streamer.lines.length >= WIDE_ROW_COUNT);
  await database.query(`DELETE FROM wide; ${FILL}`);
  await writeTheEnd(database);
  const outputs = await Promise.all(streamers.map(linesUntilTheEnd));
  return outputs.map((lines) => ({ copied: rowsOf(lines, 'r'), streamed: rowsOf(lines, 'c') }));
}

test('`after` has the same bytes whether copied or streamed, and under any encoding, zone and display settings', async () => {
  const usual = await capture({ encoding: 'UTF8' });
  for (const { copied, streamed } of usual) expect(copied).toEqual(streamed);
  expect(usual[0].streamed.join()).toContain('é ß');
  const env = { TZ: 'Pacific/Chatham', PGTZ: 'Pacific/Chatham', PGDATESTYLE: 'SQL, MDY' };
  expect(await capture({ encoding: 'LATIN1', settings: UNUSUAL_SETTINGS, env })).toEqual(usual);
});
