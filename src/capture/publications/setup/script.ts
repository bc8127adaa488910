import { setupMaySetFull } from '../../../catalog/identity.ts';
import type { LiveTable } from '../../../catalog/inventory.ts';
import { LOCK_TIMEOUT_MS } from '../../../postgres/side-channel.ts';
import { doBlock, identifier, literal, type Queryable, qualified, rows } from '../../../postgres/sql.ts';
import { commentSql, OWN_COMMENT } from '../../../state/comments.ts';
import {
  emptyRecord,
  readSetupRecords,
  recordSql,
  SETUP_VERSION,
  type SetupRecord,
} from '../../../state/setup-record.ts';
import { basicPublications, createSql, findPublications, ownerSql } from '../create.ts';
import { CHUNK_SCHEMA, mayPublishSchema, publishesSchemas } from '../membership.ts';
import { managedNames, POOL_SIZE, triggerName } from '../names.ts';
import type { CatalogView, ViewOptions } from '../poller.ts';
import { createPoolSql, openPoolSql, readPool } from '../pool.ts';
import { guardSql } from './guard.ts';
import { triggerSql } from './trigger.ts';

/** The one-time SQL for the complete level. It picks the lightest means that the server has. */

export interface SetupChoices {
  replicaIdentityFull: boolean;
  keyless: 'schema' | 'setting' | undefined;
  /** The role that streams, when it is not the one that runs `setup`. */
  role: string | undefined;
}

const EVENT_TRIGGERS = 'timescaledb.enable_event_triggers';

/** The statements in the order of their transactions. */
export interface Script {
  /** `hypertail run` takes care of these itself where its role may. */
  publications: string[];
  pool: string[];
  /** Null when the whole pool is open. It has to wait for the transactions that are older than the pool. */
  openPool: string | null;
  capture: string[];
  /** Each takes an exclusive lock, so each gets a transaction of its own. */
  identities: { table: LiveTable; sql: string }[];
}

/** The same statement, tried again with pauses until it gets its locks, so that no other session queues behind it. */
export const retriedSql = (sql: string): string =>
  doBlock(`
BEGIN
  SET LOCAL lock_timeout = '${LOCK_TIMEOUT_MS}ms';
  LOOP
    BEGIN
      EXECUTE ${literal(sql)};
      EXIT;
    EXCEPTION WHEN lock_not_available THEN
      PERFORM pg_sleep(1);
    END;
  END LOOP;
END
`);

async function publicationScript({ database, server, names }: ViewOptions, role: string | undefined) {
  const all = managedNames(names);
  const existing = await findPublications(database, all);
  const owner = role ?? existing.get(names.inserts)?.owner ?? (server.superuser ? undefined : server.role);
  const giveAway = (some: readonly string[]) =>
    owner ? some.filter((name) => existing.get(name)?.owner !== owner).map((name) => ownerSql(name, owner)) : [];
  const publications = basicPublications(names).flatMap(([name, which]) => [
    ...(existing.has(name) ? [] : [createSql(server, name, which)]),
    ...(existing.get(name)?.marked ? [] : [commentSql(name, OWN_COMMENT)]),
  ]);
  const isOpen = (await readPool(database, names)).length === 2 * POOL_SIZE;
  return {
    publications,
    pool: [...createPoolSql(server, names, (name) => existing.has(name)), ...giveAway(all)],
    openPool: isOpen ? null : openPoolSql(names),
  };
}

const DATABASE_SETTING = `
  SELECT substr(setting, length($1) + 2) AS value FROM pg_db_role_setting, pg_database d, unnest(setconfig) AS setting
  WHERE d.oid = setdatabase AND datname = current_database() AND setrole = 0 AND split_part(setting, '=', 1) = $1`;

const SET_TO_NOTHING = "SELECT oid FROM pg_class WHERE oid = ANY ($1::oid[]) AND relreplident = 'n'";

/** What `teardown` needs to undo this run and the earlier ones. */
async function nextRecord(db: Queryable, trigger: string, toFull: readonly LiveTable[], setsSetting: boolean) {
  const made: SetupRecord = {
    ...((await readSetupRecords(db)).get(trigger) ?? emptyRecord()),
    hypertail: SETUP_VERSION,
  };
  const tables = toFull.map(({ root }) => root.oid);
  const nothing = new Set((await rows<{ oid: number }>(db, SET_TO_NOTHING, [tables])).map(({ oid }) => oid));
  made.identities = [
    ...made.identities.filter(({ table }) => !tables.includes(table)),
    ...tables.map((table) => ({ table, former: nothing.has(table) ? ('NOTHING' as const) : ('DEFAULT' as const) })),
  ];
  if (!setsSetting || made.settings.includes(EVENT_TRIGGERS)) return made;
  const [former] = await rows<{ value: string }>(db, DATABASE_SETTING, [EVENT_TRIGGERS]);
  made.settings.push(EVENT_TRIGGERS);
  if (former) made.formerValues[EVENT_TRIGGERS] = former.value;
  return made;
}

export async function setupScript(options: ViewOptions, view: CatalogView, choices: SetupChoices): Promise<Script> {
  const { database, server, names, selection } = options;
  const tables = [...view.selected.values()];
  const toFull = choices.replicaIdentityFull
    ? tables.filter((table) => table.root.identity === 'none' && setupMaySetFull(table, server))
    : [];
  const identities = toFull.map((table) => ({
    table,
    sql: `ALTER TABLE ${qualified(table.root)} REPLICA IDENTITY FULL`,
  }));

  // Only a chunk with a constraint of its own fires event triggers, unless a setting makes every chunk do so.
  const silent = tables.filter(({ hypertable, constrained }) => hypertable && !constrained);
  // A schema carries only inserts, so it is not enough for a table that has an identity, such as a bare unique index.
  const fitsSchema = (table: LiveTable) =>
    table.root.identity === 'none' &&
    !toFull.includes(table) &&
    mayPublishSchema(table.hypertable?.chunkSchema ?? CHUNK_SCHEMA, view, server);
  const { hypertables } = selection;
  const unforeseen =
    hypertables.hasWildcards || hypertables.exactNames.length > tables.filter(({ hypertable }) => hypertable).length;
  const hasSetting = 'enable_event_triggers' in server.settings;
  const prefersSetting = hasSetting && (choices.keyless === 'setting' || !publishesSchemas(server));
  const needsSetting =
    hasSetting && (!silent.every(fitsSchema) || (prefersSetting && (unforeseen || silent.length > 0)));

  // Direct compress writes to relations that fire no trigger either.
  const direct = server.expandsBatches && server.fullEdition && silent.length > 0;
  const bySchema = silent.filter((table) => direct || (!prefersSetting && fitsSchema(table)));
  const schemas = new Set(bySchema.map(({ hypertable }) => hypertable?.chunkSchema ?? CHUNK_SCHEMA));
  if (server.timescale && (direct || (unforeseen && !prefersSetting))) schemas.add(CHUNK_SCHEMA);
  const added = [...schemas].filter(
    (schema) => !view.membership.schemas.includes(schema) && mayPublishSchema(schema, view, server),
  );

  const trigger = triggerName(names);
  const setsSetting = needsSetting && server.settings.enable_event_triggers !== 'on';
  const capture = [
    ...triggerSql(server, names),
    ...(needsSetting || server.settings.enable_event_triggers === 'on' ? guardSql(names) : []),
    recordSql(trigger, await nextRecord(database, trigger, toFull, setsSetting)),
    ...added.map(
      (schema) => `ALTER PUBLICATION ${identifier(names.inserts)} ADD TABLES IN SCHEMA ${identifier(schema)}`,
    ),
    ...(setsSetting ? [`ALTER DATABASE ${identifier(server.database)} SET ${EVENT_TRIGGERS} = on`] : []),
  ];
  return { ...(await publicationScript(options, choices.role)), capture, identities };
}
