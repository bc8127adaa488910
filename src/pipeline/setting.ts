import { randomBytes } from 'node:crypto';
import { MAX_NAME_BYTES, type PublicationNames, publicationNames } from '../capture/publishing/names.ts';
import { Selection } from '../capture/selection.ts';
import type { Scope } from '../capture/survey.ts';
import { describeServer } from '../catalog/server.ts';
import { connectionAttempts } from '../config/connection.ts';
import type { Config } from '../config/schema.ts';
import type { Environment } from '../config/settings.ts';
import { HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import { SideChannel } from '../postgres/side-channel.ts';
import { createStateStore } from './state/index.ts';
import type { StateStore } from './state/state.ts';

/** What every command derives from the configuration before it connects. */
export interface Setting {
  config: Config;
  env: Environment;
  log: Logger;
  selection: Selection;
  names: PublicationNames;
  slot: string;
  /** The slot has no configured name, and goes with the connection. */
  temporary: boolean;
  store: StateStore;
  /** The database's name. */
  database: string;
}

export type Connected = Scope & { database: SideChannel };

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
    names: publicationNames(publication.name),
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
  { config, env, names, selection }: Setting,
  work: (scope: Connected) => Promise<T>,
): Promise<T> {
  const database = await SideChannel.open(connectionAttempts(config.postgresql, env), config.postgresql.timeout * 1000);
  try {
    return await work({ database, server: await describeServer(database), names, selection });
  } finally {
    database.close();
  }
}
