import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { connectionAttempts } from '../../src/config/connection.ts';
import { SideChannel } from '../../src/postgres/side-channel.ts';
import { day } from '../e2e/support/replay.js';
import { stage } from '../e2e/support/stage.js';
import { postgres } from '../rig/index.js';
import { answerKey, player, publishingOn, SETTINGS } from './playback.js';
import { RECORDINGS, SCHEMA } from './scenarios.js';

const WIRE = `
  SELECT lsn, encode(data, 'base64') AS data FROM pg_logical_slot_get_binary_changes($1, NULL, NULL,
    'proto_version', '1', 'publication_names', (SELECT string_agg(pubname, ',') FROM pg_publication), 'messages', 'true')`;

async function withChunkNames(database, statement) {
  let sql = statement;
  for (const [placeholder, sign, n] of statement.matchAll(/([@#])(\d)/g)) {
    const [{ name }] = await database.rows(`SELECT format('%I.%I', chunk_schema, chunk_name) AS name
      FROM timescaledb_information.chunks WHERE hypertable_name = 'm' AND range_start = ${day(n)}`);
    sql = sql.replace(placeholder, sign === '@' ? `'${name}'` : name);
  }
  return sql;
}

const isChosen = ({ version }) => version === process.env.TEST_TIMESCALE_FULL_VERSION;

test.runIf(process.env.TEST_RECORD).for(process.env.TEST_RECORD ? RECORDINGS.filter(isChosen) : RECORDINGS)(
  'records $version with markers $markers',
  async (recording) => {
    const { edition, markers, steps, file } = recording;
    const server = await postgres(edition, { settings: { 'timescaledb.enable_compression_wal_markers': markers } });
    const s = await stage(edition, { sql: SCHEMA, server, config: SETTINGS, setup: ['--replica-identity', 'full'] });
    await s.database.close();
    const side = await SideChannel.open(
      connectionAttempts({ connection: s.database.url, password: '', timeout: 30 }, {}),
      30_000,
    );
    const { publisher, server: source } = await publishingOn(side, s.slot);
    const readWire = async () =>
      (await side.query(WIRE, [s.slot])).rows.map(({ lsn, data }) => [lsn, data.replaceAll('\n', '')]);
    await readWire();

    const answers = [];
    const play = await player(async (sql, values) => {
      const { rows, rowCount } = await side.query(sql, values);
      answers.push([answerKey(values), JSON.stringify({ rows, rowCount })]);
      return { rows, rowCount };
    });
    const lines = [];
    const write = (line) =>
      lines.push(JSON.stringify({ ...line, answers: answers.splice(0).map(([key, text]) => [key, JSON.parse(text)]) }));
    write({ timescale: source.timescale });
    for (const [statement, expected] of steps) {
      await s.run(await withChunkNames(s.database, statement));
      await publisher.publish();
      const wire = await readWire();
      expect.soft(await play(wire), statement).toEqual(expected);
      write({ statement, wire });
    }
    side.close();
    writeFileSync(file, `${lines.join('\n')}\n`);
  },
);
