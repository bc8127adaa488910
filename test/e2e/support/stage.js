import { expect, onTestFinished, test } from 'vitest';
import { parseLsn } from '../../../src/change/lsn.ts';
import { queryOnce } from '../../rig/database.js';
import { hasPostgres, postgres, withUrl } from '../../rig/index.js';
import { applySetup, command, hypertail, uniqueName } from '../../support/index.js';
import { merge } from '../../support/merge.js';
import { rangeText, replay, rowsOf, summary } from './replay.js';

export const APACHE = ['old', 'new'];
export const FULL = ['full-old', 'full-new'];

/** A test for each edition, which is reported as skipped where the edition cannot be had. */
export function testOn(editions, title, body) {
  for (const edition of editions) test.skipIf(!hasPostgres(edition))(`${title} (${edition})`, () => body(edition));
}

const SYNC = 'sync';

/**
 * A database with its streamer, which writes Debezium's format to stdout. `level` is `complete` for a superuser who
 * has run `setup`, `bare` for one who has not, and `converging` for a role that only owns its tables.
 * `program` runs in place of the current build. A later call can name another, and `undefined` names the current one.
 */
export async function stage(
  edition,
  { sql = '', level = 'complete', config: over, setup = [], server, database: options, program } = {},
) {
  server ??= await postgres(edition);
  const role = level === 'converging' ? uniqueName('owner') : null;
  if (role) await server.query(`CREATE ROLE ${role} LOGIN REPLICATION PASSWORD 'owner'`);
  const database = await server.createDatabase({ ...options, owner: role });
  const streamers = [];
  onTestFinished(async () => {
    await Promise.all(streamers.map((streamer) => streamer.kill()));
    if (server.stop) return database.close();
    await database.drop();
    if (role) await server.query(`DROP ROLE ${role}`);
  }, 60_000);
  if (role) await database.query(`SET ROLE ${role}`);
  if (sql) await database.query(sql);

  const connection = role ? withUrl(database.url, { username: role, password: 'owner' }) : database.url;
  const slot = uniqueName();
  const base = {
    postgresql: { connection, replicationslot: { name: slot }, events: { message: true } },
    timescaledb: {
      hypertables: { includes: ['public.*'] },
      events: { compression: true, decompression: true, retention: true },
    },
    sink: { format: 'debezium', schemas: false, tombstone: false },
  };
  const config = merge(base, over);
  if (level === 'complete') await applySetup(config, { args: setup, program });

  let taken = 0;
  const self = {
    database,
    server,
    config,
    slot,
    role,
    /** Runs each argument as a transaction of its own. */
    async run(...statements) {
      for (const statement of statements) await database.query(statement);
    },
    get streamer() {
      return streamers.at(-1);
    },
    /** What all its streamers have written. */
    get lines() {
      return streamers.flatMap(({ lines }) => lines).filter(({ value }) => value.message?.prefix !== SYNC);
    },
    async launch(extra, launchOptions) {
      streamers.push(await hypertail(merge(config, extra), { program, ...launchOptions }));
      return self.streamer;
    },
    start: async (extra, launchOptions) => (await self.launch(extra, launchOptions)).ready(),
    stop: async () => expect(await self.streamer.stop(), self.streamer.stderr).toBe(0),
    command: (args, extra, commandOptions) => command(merge(config, extra), args, { program, ...commandOptions }),
    /** Waits until the stream has passed all that is committed. */
    async sync() {
      const token = uniqueName();
      await queryOnce(database.url, 'SELECT pg_logical_emit_message(true, $1, $2::text)', [SYNC, token]);
      const content = Buffer.from(token).toString('base64');
      await self.streamer.until(() => self.streamer.lines.findLast(({ value }) => value.message?.content === content));
    },
    /** Waits, besides, until every chunk of these tables is published and no copy is queued. */
    async settle(...tables) {
      const settled = `
        SELECT WHERE NOT EXISTS (SELECT FROM pg_publication WHERE obj_description(oid, 'pg_publication') LIKE '%"debts":[{%')
          AND NOT EXISTS (SELECT FROM pg_class c WHERE (c.oid = ANY ($1::regclass[]) OR c.oid IN (
              SELECT inhrelid FROM pg_inherits WHERE inhparent = ANY ($1::regclass[]))) AND NOT relispartition AND relkind <> 'v'
            AND c.oid NOT IN (SELECT prrelid FROM pg_publication_rel)
            AND relnamespace NOT IN (SELECT pnnspid FROM pg_publication_namespace))`;
      await self.streamer.until(async () => (await database.rows(settled, [tables])).length > 0);
      await self.sync();
    },
    /** The summaries of the events since the last call. */
    async next() {
      await self.sync();
      const { lines } = self;
      const fresh = lines.slice(taken);
      taken = lines.length;
      return fresh.map(summary);
    },
    /** The events that these statements give. */
    async eventsOf(...statements) {
      await self.next();
      await self.run(...statements);
      return self.next();
    },
    /** Asserts that a replay equals the table and, unless `repeats`, that no event is repeated or invented. */
    async expectReplay(table, { repeats = false } = {}) {
      await self.settle(table);
      const { rows, faults } = replay(self.lines, table);
      expect(rows).toEqual(await rowsOf(database, table));
      if (!repeats) expect(faults).toEqual([]);
    },
    status: async () => (await (await fetch(`${self.streamer.url}/api/v1/status`)).json()).status,
    gaps: async () => (await self.status()).gaps,
    /** Waits until all that is committed has been sent or recorded. Resolves to the stored gaps, such as `kind public.m 2..3`. */
    async audited() {
      const { lsn } = (
        await queryOnce(database.url, "SELECT pg_logical_emit_message(true, '::hypertail', '')::text AS lsn")
      ).rows[0];
      const isDone = ({ slot, owed }) =>
        slot.auditedLsn &&
        parseLsn(slot.auditedLsn) >= parseLsn(lsn) &&
        Object.values(owed).every((count) => count === 0);
      await self.streamer.until(async () => isDone(await self.status()));
      await self.sync();
      const stored = (await self.gaps()).filter(({ id }) => id);
      return stored.map(({ kind, table, range }) => `${kind} ${table} ${rangeText(range)}`).sort();
    },
  };
  return self;
}
