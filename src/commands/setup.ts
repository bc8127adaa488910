import { setTimeout as sleep } from 'node:timers/promises';
import { adoptSelection } from '../capture/adoption.ts';
import { notesOf, readNotes } from '../capture/notes.ts';
import { readPool, reads } from '../capture/publishing/pool.ts';
import {
  catalogSql,
  ensurePublications,
  outwaitOlderWriters,
  resolveNames,
} from '../capture/publishing/publications.ts';
import { Publisher } from '../capture/publishing/publisher.ts';
import { retriedSql, type Script, type SetupChoices, setupScript } from '../capture/setup/script.ts';
import { Survey, viewOf } from '../capture/survey.ts';
import { displayName } from '../change/table.ts';
import { HypertailError } from '../errors.ts';
import { claimSlot, lineageOf, standingOf } from '../pipeline/claim.ts';
import { requireServer } from '../pipeline/requirements.ts';
import { type Connected, requireSelection, type Setting, withDatabase } from '../pipeline/setting.ts';
import { openConnection } from '../postgres/connect.ts';
import { retryWhileLocked } from '../postgres/lock-retry.ts';
import { relationLockHolders } from '../postgres/locks.ts';
import { LOCK_TIMEOUT_MS } from '../postgres/side-channel.ts';
import { readSlot } from '../postgres/slot.ts';
import type { Queryable } from '../postgres/sql.ts';
import { OUTWAIT_WRITERS_SQL } from '../postgres/writers.ts';
import { reportTables } from './check.ts';

export interface SetupOptions extends SetupChoices {
  apply: boolean;
}

/** A running stream notices new publications within a second, and then connects again. */
const STREAMS_FOLLOW_MS = 10_000;

export async function setup(setting: Setting, options: SetupOptions): Promise<string> {
  requireSelection(setting);
  const printed = await withDatabase(setting, async (found) => {
    requireServer(found);
    // The statements are run by a superuser, whatever this role may do.
    const { names } = await resolveNames(found.database, { ...found.server, mayCreate: true }, found.names.configured);
    const scope = { ...found, names };
    const script = await setupScript(scope, await viewOf(scope), options);
    return options.apply ? apply(setting, scope, script) : print(scope, script);
  });
  if (printed) return printed;
  // A new connection has the new settings.
  return withDatabase(setting, async (scope) => {
    await publishExisting(setting, scope);
    return `Setup is done.\n\n${reportTables(scope, await viewOf(scope))}`;
  });
}

async function print({ database, server, names }: Connected, script: Script): Promise<string> {
  const { publications, pool, openPool, capture, identities } = script;
  const transactions = [
    [...publications, ...pool],
    openPool ? [...(server.version < 180_000 ? [OUTWAIT_WRITERS_SQL] : []), openPool] : [],
    [...capture, ...(await catalogSql(database, names))],
    ...identities.map(({ sql }) => [retriedSql(sql)]),
  ];
  const statements = transactions.flatMap((some) => (some.length > 0 ? ['BEGIN', ...some, 'COMMIT'] : []));
  const head = `-- Run this as a superuser in the database ${JSON.stringify(server.database)}, then start Hypertail.`;
  return [head, ...statements.map((sql) => `${sql};`)].join('\n\n');
}

async function apply(setting: Setting, scope: Connected, script: Script): Promise<null> {
  const { database, server, names } = scope;
  const { log } = setting;
  if (!server.superuser) {
    throw new HypertailError(`\`hypertail setup --apply\` needs a superuser, which ${server.role} is not`, {
      remedy: `Connect as one, with POSTGRESQL_CONNECTION and --role ${server.role}, or hand one the SQL that \`hypertail setup\` prints.`,
    });
  }
  await ensurePublications(database, server, names, { create: true, log });
  if (script.pool.length > 0) await database.query(script.pool.join(';\n'));
  if (script.openPool) {
    await outwaitOlderWriters(database, server, { log });
    await database.query(script.openPool);
    await awaitRunningStreams(setting, scope);
  }
  await database.query([...script.capture, ...(await catalogSql(database, names))].join(';\n'));

  // Creating the slot and changing the identity of many chunks can take long, which the side channel does not allow.
  const patient = await openConnection([scope.attempt]);
  try {
    await setIdentities(setting, patient, script);
    if (setting.temporary) return null;
    const identity = { ...(await lineageOf(scope)), streamedFrom: null };
    const creating = { ...setting, config: withSlotCreation(setting) };
    await claimSlot(creating, scope, await standingOf(setting, scope), identity, patient);
    return null;
  } finally {
    patient.close();
  }
}

async function setIdentities({ log }: Setting, db: Queryable, { identities }: Script): Promise<void> {
  for (const { table, sql } of identities) {
    const relations = [table.root, ...table.chunks].map(({ oid }) => oid);
    const holders = () => relationLockHolders(db, relations, 'accessExclusive');
    const attempt = () => db.query(`SET LOCAL lock_timeout = ${LOCK_TIMEOUT_MS}; ${sql}`);
    await retryWhileLocked(attempt, { what: displayName(table), holders, log });
  }
}

/** A stream that does not read the pool yet would have to copy the chunks that the new trigger puts there. */
async function awaitRunningStreams({ log }: Setting, { database, names }: Connected): Promise<void> {
  const pool = await readPool(database, names);
  const lagging = async () =>
    (await readNotes(database, names)).slots.filter((slot) => !pool.every((one) => reads(slot.pool, one)));
  const running = new Set<string>();
  for (const { name, temporary } of await lagging()) {
    if (!(await readSlot(database, name))?.activePid) continue;
    if (temporary) log.warn(`Restart the Hypertail that streams on ${name}: until then it copies new chunks.`);
    else running.add(name);
  }
  const untilMs = performance.now() + STREAMS_FOLLOW_MS;
  while (performance.now() < untilMs && (await lagging()).some(({ name }) => running.has(name))) await sleep(100);
}

const withSlotCreation = ({ config }: Setting): Setting['config'] => ({
  ...config,
  postgresql: { ...config.postgresql, replicationslot: { ...config.postgresql.replicationslot, create: true } },
});

/** Publishes what exists, which the streaming role may not own. A change of patterns is left to the next start. */
async function publishExisting({ slot, log }: Setting, scope: Connected): Promise<void> {
  const own = notesOf(await readNotes(scope.database, scope.names), slot);
  const survey = new Survey(scope);
  const publisher = new Publisher(scope, survey, slot, log);
  const adoption = { scope, survey, publisher, slot, log, signal: new AbortController().signal };
  if (own?.origin === 'fresh') await adoptSelection(adoption, own, 'later');
  else if (own?.origin === null) await publisher.pass();
}
