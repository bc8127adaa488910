/** The one-time SQL for the complete level. It picks the lightest means that the server has. */
import type { LiveTable } from '../../catalog/inventory.ts';
import { identifier, qualified } from '../../postgres/sql.ts';
import { publishesSchemas } from '../publishing/membership.ts';
import { triggerName } from '../publishing/names.ts';
import { catalogSql, createSql, findPublications } from '../publishing/publications.ts';
import type { Scope, View } from '../survey.ts';
import { triggerSql } from './trigger.ts';
import { recordSettingsSql, settingsMade } from './undo.ts';

export interface SetupChoices {
  replicaIdentityFull: boolean;
  keyless: 'schema' | 'setting' | undefined;
}

const CHUNK_SCHEMA = '_timescaledb_internal';
const EVENT_TRIGGERS = 'timescaledb.enable_event_triggers';

/** Statements in three parts: `hypertail run` takes care of the first itself where its role may. */
export interface Script {
  publications: string[];
  capture: string[];
  /** Each takes an exclusive lock, so each gets a transaction of its own. */
  identities: string[];
}

export async function setupScript(scope: Scope, view: View, choices: SetupChoices): Promise<Script> {
  const { database, server, names, selection } = scope;
  const existing = await findPublications(database, names);
  const missing = (['main', 'inserts'] as const).filter((which) => !existing[which]);
  const publications = [
    ...missing.map((which) => createSql(server, names, which)),
    ...(await catalogSql(database, names)),
  ];

  const tables = [...view.selected.values()];
  const toFull = choices.replicaIdentityFull
    ? tables.filter(({ root, partitions }) => root.identity === 'none' && !partitions)
    : [];
  const identities = toFull.map(({ root }) => `ALTER TABLE ${qualified(root)} REPLICA IDENTITY FULL`);

  // Only a chunk with a constraint of its own fires event triggers, unless a setting makes every chunk do so.
  const silent = tables.filter(({ hypertable, constrained }) => hypertable && !constrained);
  const isFull = (table: LiveTable) => table.root.identity === 'full' || toFull.includes(table);
  const { hypertables } = selection;
  const unforeseen =
    hypertables.hasWildcards || hypertables.exactNames.length > tables.filter(({ hypertable }) => hypertable).length;
  const hasSetting = 'enable_event_triggers' in server.settings;
  const prefersSetting = hasSetting && (choices.keyless === 'setting' || !publishesSchemas(server));
  const needsSetting = hasSetting && (silent.some(isFull) || (prefersSetting && (unforeseen || silent.length > 0)));

  // Direct compress writes to relations that fire no trigger either.
  const direct = server.expandsBatches && server.fullEdition && silent.length > 0;
  const bySchema = silent.filter((table) => direct || (!prefersSetting && !isFull(table)));
  const schemas = new Set(bySchema.map(({ hypertable }) => hypertable?.chunkSchema ?? CHUNK_SCHEMA));
  if (server.timescale && (direct || (unforeseen && !prefersSetting))) schemas.add(CHUNK_SCHEMA);
  const added = publishesSchemas(server)
    ? [...schemas].filter((schema) => !view.membership.schemas.includes(schema) && isSafe(schema))
    : [];

  const trigger = triggerName(names);
  const settings = new Set((await settingsMade(database, trigger)) ?? []);
  const setsSetting = needsSetting && server.settings.enable_event_triggers !== 'on';
  if (setsSetting) settings.add(EVENT_TRIGGERS);
  const capture = [
    ...triggerSql(names),
    recordSettingsSql(trigger, [...settings]),
    ...added.map(
      (schema) => `ALTER PUBLICATION ${identifier(names.inserts)} ADD TABLES IN SCHEMA ${identifier(schema)}`,
    ),
    ...(setsSetting ? [`ALTER DATABASE ${identifier(server.database)} SET ${EVENT_TRIGGERS} = on`] : []),
  ];
  return { publications, capture, identities };

  /** A table in a published schema cannot become a hypertable, so only a schema for chunks alone is published. */
  function isSafe(schema: string): boolean {
    return schema === CHUNK_SCHEMA || (schema !== 'public' && !view.all.some(({ root }) => root.schema === schema));
  }
}
