import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { launch, scratchFolder, waitFor } from '../rig/index.js';
import { configFile } from '../support/index.js';
import { merge } from '../support/merge.js';
import { createHypertable, day, grid } from './support/replay.js';
import { stage } from './support/stage.js';

const BINARY = process.env.TEST_CLASSIC_BINARY;
const CATALOG = '_timescaledb_catalog.chunk, _timescaledb_catalog.hypertable';

const sql = `${createHypertable('m')} INSERT INTO m ${grid(0, 0, 1)}`;

/** Does what the function that timescaledb-event-streamer's users install does. Their role needs no right to publish. */
const installFunction = async ({ database, role }) =>
  (await database.connect()).query(`
    REVOKE CREATE ON DATABASE ${database.name} FROM ${role};
    CREATE FUNCTION create_timescaledb_catalog_publication(publication text, owner text) RETURNS bool
    LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
      EXECUTE 'CREATE PUBLICATION ' || quote_ident(publication) || ' FOR TABLE ${CATALOG}';
      EXECUTE 'ALTER PUBLICATION ' || quote_ident(publication) || ' OWNER TO ' || owner;
      RETURN true;
    END $$`);

const u32 = (n) => Buffer.from(Uint32Array.of(n).buffer).reverse();
const blob = (bytes) => Buffer.concat([u32(bytes.length), bytes]);

const PREDECESSORS = {
  async 'its objects, made by hand'(s, path) {
    const chunks = await s.database.rows("SELECT show_chunks('m')::text AS name");
    await s.run(`SELECT create_timescaledb_catalog_publication('pg_ts_streamer', current_user);
      ALTER PUBLICATION pg_ts_streamer ADD TABLE ${chunks.map(({ name }) => name)}`);
    await s.database.query("SELECT pg_create_logical_replication_slot($1, 'pgoutput')", [s.slot]);
    // The offset names a position far ahead, which must not be believed.
    writeFileSync(path, Buffer.concat([u32(1), blob(Buffer.from(s.slot)), blob(Buffer.alloc(23, 0x7f)), u32(0)]));
  },
  async 'the tool itself'(s) {
    const keep = { publication: { autodrop: false }, replicationslot: { autodrop: false } };
    const config = merge(s.config, { postgresql: keep, stats: { enabled: false }, topic: { prefix: 'timescaledb' } });
    const child = launch(BINARY, [`-config=${configFile(config)}`], { stdio: ['ignore', 'pipe', 'ignore'] });
    onTestFinished(() => child.kill('SIGKILL'));
    let output = '';
    child.stdout.on('data', (text) => {
      output += text;
    });
    await waitFor(async () => {
      await s.run('UPDATE m SET val = 0');
      return output.includes('"op":"u"');
    });
    child.kill('SIGTERM');
    await child.exited;
  },
};

for (const [name, leaveBehind] of Object.entries(PREDECESSORS)) {
  test.skipIf(name === 'the tool itself' && !BINARY)(
    `timescaledb-event-streamer is taken over with no gap, from ${name}`,
    async () => {
      const path = join(scratchFolder('state'), 'state.dat');
      const s = await stage('old', {
        sql,
        level: 'converging',
        config: { statestorage: { type: 'file', file: { path } } },
      });
      await installFunction(s);
      await leaveBehind(s, path);
      const classicState = readFileSync(path);
      await s.run(`INSERT INTO m VALUES (${day(0)}, 2, 0)`, `INSERT INTO m ${grid(1, 1, 1)}`);

      await s.start({ postgresql: { snapshot: { initial: 'initial_only' } } });
      await s.settle('m');
      // The tool may not have confirmed its last updates, which then come again.
      const events = (await s.next()).filter((event) => event !== 'u public.m 0/1=0');
      expect(events).toEqual(['c public.m 0/2=0', 'c public.m 1/1=0']);
      expect(await s.eventsOf(`DELETE FROM m WHERE ts = ${day(1)}`)).toEqual(['d public.m 1/1']);
      await s.stop();
      expect(readFileSync(`${path}.classic`)).toEqual(classicState);
      expect(JSON.parse(readFileSync(path, 'utf8'))).toMatchObject({ hypertail: 1, state: { slot: s.slot } });
    },
  );
}

test('its function gives an ordinary role the catalog, and so each chunk event in its place', async () => {
  const s = await stage('old', { sql, level: 'converging' });
  await installFunction(s);
  await s.start();
  const events = await s.eventsOf(`UPDATE m SET val = 1; SELECT drop_chunks('m', ${day(1)})`);
  expect(events).toEqual(['u public.m 0/1=1', 'chunk_dropped public.m 0..1']);
});
