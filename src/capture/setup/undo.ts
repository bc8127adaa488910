import { z } from 'zod';
import type { Server } from '../../catalog/server.ts';
import { HypertailError } from '../../errors.ts';
import { identifier, literal, type Queryable, rows } from '../../postgres/sql.ts';
import { functionName, SETUP_SCHEMA } from './trigger.ts';

/** The database settings that `setup` made, kept in the comment on its event trigger. */
const record = z.object({ hypertail: z.literal(1), settings: z.array(z.string().regex(/^timescaledb\.\w+$/)) });

const COMMENT = "SELECT obj_description(oid, 'pg_event_trigger') AS text FROM pg_event_trigger WHERE evtname = $1";

const SCHEMA_IN_USE = `SELECT FROM pg_depend WHERE refobjid = to_regnamespace('${SETUP_SCHEMA}') LIMIT 1`;

/** Null when `setup` has not been run. */
export async function settingsMade(db: Queryable, trigger: string): Promise<string[] | null> {
  const [row] = await rows<{ text: string | null }>(db, COMMENT, [trigger]);
  return row ? (record.safeParse(JSON.parse(row.text ?? 'null')).data?.settings ?? []) : null;
}

export const recordSettingsSql = (trigger: string, settings: readonly string[]): string =>
  `COMMENT ON EVENT TRIGGER ${identifier(trigger)} IS ${literal(JSON.stringify({ hypertail: 1, settings }))}`;

/** Removes the event trigger and the settings. Replica identities stay. Resolves to a line for each. */
export async function undoSetup(db: Queryable, server: Server, trigger: string): Promise<string[]> {
  const settings = await settingsMade(db, trigger);
  if (!settings) return [];
  if (!server.superuser) {
    throw new HypertailError(`Only a superuser can drop the event trigger ${trigger}`, {
      remedy: 'Run `hypertail teardown` as one to remove it and the publications.',
    });
  }
  await db.query(`DROP FUNCTION ${functionName(trigger)} CASCADE`);
  const lines = [`Dropped the event trigger ${trigger}`];
  // The trigger of another publication may rely on the same settings.
  if ((await db.query(SCHEMA_IN_USE)).rowCount)
    return [...lines, ...settings.map((name) => `Kept the setting ${name}`)];
  await db.query(`DROP SCHEMA ${SETUP_SCHEMA}`);
  for (const name of settings) await db.query(`ALTER DATABASE ${identifier(server.database)} RESET ${name}`);
  return [...lines, ...settings.map((name) => `Reset the setting ${name}`)];
}
