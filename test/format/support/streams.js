import { postgres, uniqueName } from '../../rig/index.js';
import { applySetup, hypertail } from '../../support/index.js';
import { parseExactly } from './compare.js';
import { createTypeTables, EXTENSIONS, TYPES, USER_TYPES } from './samples.js';

/** A row in this table tells a reader that all before it has come. */
export const THE_END = 'the_end';
export const CREATE_THE_END = `CREATE TABLE ${THE_END} (id serial PRIMARY KEY);`;
export const writeTheEnd = (database) => database.query(`INSERT INTO ${THE_END} DEFAULT VALUES`);

/** A database with an empty table for each type. */
export async function databaseWithTypes({ types = TYPES, ...options } = {}) {
  const database = await (await postgres('old')).createDatabase({ extensions: EXTENSIONS, ...options });
  await database.query(USER_TYPES + createTypeTables(types) + CREATE_THE_END);
  return database;
}

const inPublic = (names) => names.map((name) => (name === '*' ? 'public.*' : `public."${name}"`));

export function streamConfig(database, options) {
  const { tables = [], hypertables = [], snapshot = 'never', prefix = 'p', events = {}, sink } = options;
  const name = uniqueName();
  return {
    postgresql: {
      connection: database.url,
      publication: { name },
      replicationslot: { name },
      snapshot: { initial: snapshot },
      tables: { includes: inPublic([...tables, THE_END]) },
      events: { message: true },
    },
    timescaledb: { hypertables: { includes: inPublic(hypertables) }, events },
    topic: { prefix },
    sink,
  };
}

/** Starts a streamer of the named tables of the schema `public`, and waits until it is ready. */
export async function stream(database, options) {
  const config = streamConfig(database, options);
  if (options.hypertables) await applySetup(config);
  return (await hypertail(config, { env: options.env })).ready();
}

const isTheEnd = (line) => line.includes(THE_END);

/** Waits for the row of `writeTheEnd`, stops the streamer, and gives the lines before that row. */
export async function linesUntilTheEnd(streamer) {
  await streamer.until(() => streamer.rawLines.some(isTheEnd));
  await streamer.stop();
  return streamer.rawLines.slice(0, streamer.rawLines.findIndex(isTheEnd));
}

/** A line of the Debezium format with schemas, with its key and value still as they were written. */
export function splitLine(line) {
  const [, key, value] = /,"key":(null|\{"schema".*?\}),"value":(null|\{"schema".*\}),"headers":/.exec(line);
  const { topic, headers } = JSON.parse(line);
  return { topic, headers, key: key === 'null' ? null : key, value: value === 'null' ? null : value };
}

export const parseEvent = ({ topic, key, value }) => ({
  topic,
  key: parseExactly(key ?? 'null'),
  value: parseExactly(value ?? 'null'),
});

/** The table of an event, and for a type's table its type and the literal that was inserted. */
export function sampleOf({ topic, value }) {
  const table = topic.split('.').at(-1);
  const sample = TYPES.find((each) => each.table === table);
  return { table, type: sample?.type, literal: sample?.literals[(value?.payload ?? value)?.after?.id] };
}

/** For a test that starts many programs, on a machine that is busy with more. */
export const PATIENCE_MS = 600_000;
