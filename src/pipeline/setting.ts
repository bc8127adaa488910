import { randomBytes } from 'node:crypto';
import { MAX_NAME_BYTES, managedNames, publicationNames } from '../capture/publishing/names.ts';
import { resolveNames } from '../capture/publishing/publications.ts';
import type { Scope } from '../capture/survey.ts';
import { CATALOG_SCHEMA, describeServer } from '../catalog/server.ts';
import { connectionAttempts } from '../config/connection.ts';
import { parseTableName } from '../config/patterns.ts';
import type { Config } from '../config/schema.ts';
import { Selection } from '../config/selection.ts';
import type { Environment } from '../config/settings.ts';
import { HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import type { Attempt } from '../postgres/connect.ts';
import { RetryingDatabase } from '../postgres/lock-retry.ts';
import { namedLockHolders, publicationLockHolders, schemaLockHolders } from '../postgres/locks.ts';
import { SideChannel } from '../postgres/side-channel.ts';
import { createStateStore } from './state/index.ts';
import type { StateStore } from './state/state.ts';

/** What every command derives from the configuration before it connects. */
export interface Setting {
  config: Config;
  env: Environment;
  log: Logger;
  selection: Selection;
  slot: string;
  /** The slot has no configured name, and goes with the connection. */
  temporary: boolean;
  store: StateStore;
  /** The database's name. */
  database: string;
}

export interface Connected extends Scope {
  /** How the server was reached, for further connections. */
  attempt: Attempt;
  /** The main publication is the user's, who gave it to a role that may create none. */
  borrowed: boolean;
}

export const randomId = (): string => randomBytes(6).toString('hex');

const refuse = (problem: string, remedy: string) => new HypertailError(problem, { remedy });

export function settingOf(config: Config, env: Environment, log: Logger): Setting {
  const { replicationslot, publication } = config.postgresql;
  const database = connectionAttempts(config.postgresql, env)[0]?.client.database ?? '';
  if (!/^[a-z0-9_]{0,63}$/.test(replicationslot.name)) {
    throw refuse(
      'postgresql.replicationslot.name is not a valid name',
      'Use up to 63 lower-case letters, digits and underscores.',
    );
  }
  if (!publication.name || publication.name.includes('\0') || Buffer.byteLength(publication.name) > MAX_NAME_BYTES) {
    throw refuse('postgresql.publication.name is not a valid name', `Use 1 to ${MAX_NAME_BYTES} bytes.`);
  }
  return {
    config,
    env,
    log,
    selection: Selection.of(config),
    slot: replicationslot.name || `hypertail_${randomId()}`,
    temporary: !replicationslot.name,
    store: createStateStore(config.statestorage, log),
    database,
  };
}

/** Throws unless the configuration selects something to stream. */
export function requireSelection({ selection, config }: Setting): void {
  const sendsMessages = config.postgresql.events.message || config.timescaledb.events.message;
  if (!selection.hypertables.isEmpty || !selection.tables.isEmpty || sendsMessages) return;
  throw refuse(
    'No table is selected',
    'Set timescaledb.hypertables.includes or postgresql.tables.includes, such as ["public.*"].',
  );
}

/** Runs `work` with a connection of its own. Certificates and password files are read anew each time. */
export async function withDatabase<T>(
  { config, env, selection, log }: Setting,
  work: (scope: Connected) => Promise<T>,
): Promise<T> {
  const channel = await SideChannel.open(connectionAttempts(config.postgresql, env), config.postgresql.timeout * 1000);
  const configured = config.postgresql.publication.name;
  const { type, postgres } = config.statestorage;
  const schemas = [
    'pg_catalog',
    CATALOG_SCHEMA,
    ...(type === 'postgres' ? [parseTableName(postgres.table).schema] : []),
  ];
  let publications = managedNames(publicationNames(configured));
  const holders = async () => [
    ...(await publicationLockHolders(channel, publications)),
    ...(await schemaLockHolders(channel, schemas)),
    ...(await namedLockHolders(channel, configured)),
  ];
  const database = new RetryingDatabase(channel, { what: "the catalog or Hypertail's own objects", holders, log });
  try {
    const server = await describeServer(database);
    const { names, borrowed } = await resolveNames(database, server, configured);
    publications = managedNames(names);
    return await work({ database, attempt: channel.attempt, server, names, borrowed, selection });
  } finally {
    channel.close();
  }
}
