import { HypertailError } from '../../../errors.ts';
import type { Logger } from '../../../logger.ts';
import { retryWhileLocked } from '../../../postgres/lock-retry.ts';
import { relationLockHolders } from '../../../postgres/locks.ts';
import { identifier, literal, type Queryable, rows } from '../../../postgres/sql.ts';
import { readSetupRecords, recordSql, SETUP_SCHEMA } from '../../../state/setup-record.ts';
import { guardTriggerName, triggerName } from '../names.ts';
import type { ViewOptions } from '../poller.ts';
import { publishedByOthers } from '../unpublish.ts';
import { functionName } from './trigger.ts';

/** Undoes what `setup` did. */

/** Throws when there is something to undo that this role may not. */
export async function requireUndoRight({ database, server, names }: ViewOptions): Promise<void> {
  if (server.superuser || !(await readSetupRecords(database)).has(triggerName(names))) return;
  throw new HypertailError(`Only a superuser can drop the event trigger ${triggerName(names)}`, {
    remedy: 'Run `hypertail teardown` as one to remove it and the publications.',
  });
}

const STILL_FULL = `
  SELECT oid::regclass::text AS name, ARRAY(SELECT oid UNION SELECT inhrelid FROM pg_inherits WHERE inhparent = oid) AS relations
  FROM pg_class WHERE oid = $1 AND relreplident = 'f'`;

/** Runs while the trigger is still in place, which stops publishing the updates of each table that loses its identity. */
export async function restoreIdentities(options: ViewOptions, log: Logger): Promise<string[]> {
  const { database, names } = options;
  const lines: string[] = [];
  for (const { table, former } of (await readSetupRecords(database)).get(triggerName(names))?.identities ?? []) {
    const [found] = await rows<{ name: string; relations: number[] }>(database, STILL_FULL, [table]);
    if (!found) continue;
    const { name, relations } = found;
    if ((await publishedByOthers(database, options, relations)).size > 0) {
      lines.push(`Kept REPLICA IDENTITY FULL on ${name}, whose updates another publication carries`);
      continue;
    }
    const holders = () => relationLockHolders(database, relations, 'accessExclusive');
    const restore = () => database.once.query(`ALTER TABLE ${name} REPLICA IDENTITY ${former}`);
    await retryWhileLocked(restore, { what: name, holders, log });
    lines.push(`Restored the replica identity of ${name}`);
  }
  return lines;
}

const SCHEMA_IN_USE = `SELECT FROM pg_depend WHERE refobjid = to_regnamespace('${SETUP_SCHEMA}') LIMIT 1`;

/** Removes the event triggers and the settings. Resolves to a line for each. */
export async function undoSetup(db: Queryable, { server, names }: ViewOptions): Promise<string[]> {
  const trigger = triggerName(names);
  const records = await readSetupRecords(db);
  const made = records.get(trigger);
  if (!made) return [];
  await db.query(`DROP FUNCTION IF EXISTS ${functionName(trigger)}, ${functionName(guardTriggerName(names))} CASCADE`);
  const lines = [`Dropped the event trigger ${trigger}`];

  // The trigger of another configuration may rely on the same settings, so the last one to go undoes them.
  const [heir, theirs] = [...records].find(([name]) => name !== trigger) ?? [];
  if (heir && theirs) {
    const settings = [...made.settings, ...theirs.settings];
    await db.query(
      recordSql(heir, { ...theirs, settings, formerValues: { ...theirs.formerValues, ...made.formerValues } }),
    );
    return [...lines, ...made.settings.map((name) => `Kept the setting ${name}`)];
  }
  if (!(await db.query(SCHEMA_IN_USE)).rowCount) await db.query(`DROP SCHEMA ${SETUP_SCHEMA}`);
  for (const name of new Set(made.settings)) {
    const former = made.formerValues[name];
    const change = former === undefined ? `RESET ${name}` : `SET ${name} = ${literal(former)}`;
    await db.query(`ALTER DATABASE ${identifier(server.database)} ${change}`);
    lines.push(`Reset the setting ${name}`);
  }
  return lines;
}
