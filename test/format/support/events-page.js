import { readFileSync } from 'node:fs';
import { differences } from './compare.js';
import { CREATE_THE_END, linesUntilTheEnd, stream, writeTheEnd } from './streams.js';

const SINKS = {
  debezium: { format: 'debezium', schemas: false },
  extras: { format: 'debezium', schemas: false, debezium: { transactions: true }, heartbeat: { interval: 200 } },
  schemas: { format: 'debezium' },
  flat: { format: 'flat', schemas: false },
  rewritten: { format: 'flat', schemas: false, flat: { deletes: 'rewrite', fields: ['op', 'source.table:of'] } },
  classic: { tombstone: true },
};

export const readPage = () => readFileSync(new URL('../../../docs/events.md', import.meta.url), 'utf8');

export const blocksOf = (page, language) =>
  [...page.matchAll(/^```(\w+)\n(.*?)^```/gms)].filter(([, name]) => name === language).map(([, , body]) => body);

/** Clocks, positions, transaction ids and names that differ from run to run. Only their types are compared. */
const VOLATILE =
  /(^|\.)(ts_[mun]s|id|hypertail-id|truncate\.before|runId|resync\.before|source\.(version|name|db|sequence|txId|lsn))$/;

/** The page leaves members out. */
export const shows = (example, event) =>
  differences(example, event).every(
    ({ path, ours, theirs }) => ours === undefined || (VOLATILE.test(path) && typeof ours === typeof theirs),
  );

/** Runs the SQL of docs/events.md, but for the statements that `skips` names, and gives the lines of each sink. */
export async function runPage(page, database, skips) {
  const [before, during] = blocksOf(page, 'sql');
  await database.query(CREATE_THE_END + before);
  const events = { compression: true, decompression: true, retention: true };
  const options = { hypertables: ['metrics'], snapshot: 'initial_only', prefix: 'timescaledb', events };
  const streamers = {};
  for (const [name, sink] of Object.entries(SINKS)) streamers[name] = await stream(database, { ...options, sink });
  for (const streamer of Object.values(streamers)) {
    await streamer.until(() => streamer.rawLines.some((line) => line.includes('20.5')));
  }
  await streamers.extras.until(() => streamers.extras.lines.some(({ topic }) => topic.includes('heartbeat')));
  for (const statement of during.trim().split('\n')) if (!skips(statement)) await database.query(statement);
  // A dropped chunk may be noticed later than the changes that follow it.
  for (const streamer of Object.values(streamers)) {
    await streamer.until(() => streamer.rawLines.some((line) => /"op":"chunk_dropped"|"tsdb_op":"r"/.test(line)));
  }
  await writeTheEnd(database);
  const lines = {};
  for (const [name, streamer] of Object.entries(streamers)) lines[name] = await linesUntilTheEnd(streamer);
  return lines;
}
