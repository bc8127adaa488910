import { setTimeout as sleep } from 'node:timers/promises';
import { applySelection } from '../capture/apply-selection.ts';
import { createTableAudit } from '../capture/audit-tables.ts';
import { GapRegistry } from '../capture/gaps/registry.ts';
import { catalogSql, waitForOlderWriters } from '../capture/publications/create.ts';
import { CatalogPoller, readView } from '../capture/publications/poller.ts';
import { readPool, reads } from '../capture/publications/pool.ts';
import { Publisher } from '../capture/publications/publisher.ts';
import { requireRestrictionsHold } from '../capture/publications/restriction-check.ts';
import { retriedSql, type Script, type SetupChoices, setupScript } from '../capture/publications/setup/script.ts';
import { LateRelations } from '../capture/snapshot/late.ts';
import { displayName } from '../change/table.ts';
import { HypertailError } from '../errors.ts';
import { checkSlot, claimSlot, preparePublications } from '../pipeline/claim.ts';
import type { SourceConnection } from '../pipeline/connection.ts';
import { requireServer } from '../pipeline/requirements.ts';
import { openConnection } from '../postgres/connect.ts';
import { retryWhileLocked } from '../postgres/lock-retry.ts';
import { relationLockHolders } from '../postgres/locks.ts';
import { LOCK_TIMEOUT_MS } from '../postgres/side-channel.ts';
import { readLineage, readSlot } from '../postgres/slot.ts';
import type { Queryable } from '../postgres/sql.ts';
import { WAIT_FOR_WRITERS_SQL } from '../postgres/writers.ts';
import { streamOf } from '../state/schema.ts';
import { storeCache } from '../state/stored-catalog.ts';
import { reportTables } from './check.ts';
import type { CommandContext } from './command.ts';

export interface SetupOptions extends SetupChoices {
  apply: boolean;
}

/** A running stream notices new publications within a second, and then connects again. */
const STREAMS_FOLLOW_MS = 10_000;

export async function setup(context: CommandContext, options: SetupOptions): Promise<string> {
  context.source.requireSelection();
  const printed = await context.source.connect(async (connection) => {
    requireServer(connection);
    const view = await readView(connection);
    requireRestrictionsHold(view);
    const script = await setupScript(connection, view, options);
    return options.apply ? apply(context, connection, script) : print(connection, script);
  }, true);
  if (printed) return printed;
  // A new connection has the new settings.
  return context.source.connect(async (connection) => {
    await publishExisting(context, connection);
    return `Setup is done.\n\n${reportTables(connection, await readView(connection))}`;
  });
}

async function print({ database, server, names }: SourceConnection, script: Script): Promise<string> {
  const { publications, pool, openPool, capture, identities } = script;
  const transactions = [
    [...publications, ...pool],
    openPool ? [...(server.version < 180_000 ? [WAIT_FOR_WRITERS_SQL] : []), openPool] : [],
    [...capture, ...(await catalogSql(database, names))],
    ...identities.map(({ sql }) => [retriedSql(sql)]),
  ];
  const statements = transactions.flatMap((some) => (some.length > 0 ? ['BEGIN', ...some, 'COMMIT'] : []));
  const head = `-- Run this as a superuser in the database ${JSON.stringify(server.database)}, then start Hypertail.`;
  return [head, ...statements.map((sql) => `${sql};`)].join('\n\n');
}

async function apply(context: CommandContext, connection: SourceConnection, script: Script): Promise<null> {
  const { database, server, names } = connection;
  const { log } = context;
  if (!server.superuser) {
    throw new HypertailError(`\`hypertail setup --apply\` needs a superuser, which ${server.role} is not`, {
      remedy: `Connect as one, with POSTGRESQL_CONNECTION and --role ${server.role}, or hand one the SQL that \`hypertail setup\` prints.`,
    });
  }
  const { postgresql } = context.config;
  const replicationslot = { ...postgresql.replicationslot, create: true };
  const identity = { ...(await readLineage(database)), streamedFrom: null };
  const verdict = context.source.temporary
    ? null
    : await checkSlot(connection, { ...postgresql, replicationslot }, identity);
  const madePublication = await preparePublications(connection, { create: true, identity }, log);
  if (script.pool.length > 0) await database.query(script.pool.join(';\n'));
  if (script.openPool) {
    await waitForOlderWriters(database, server, log);
    await database.query(script.openPool);
    await awaitRunningStreams(context, connection);
  }
  await database.query([...script.capture, ...(await catalogSql(database, names))].join(';\n'));

  // Creating the slot and changing the identity of many chunks can take long, which the side channel does not allow.
  const patient = await openConnection([connection.attempt]);
  try {
    await setIdentities(context, patient, script);
    if (verdict)
      await claimSlot(
        connection,
        replicationslot,
        { unread: verdict.unread, identity, madePublication, creator: patient },
        log,
      );
    return null;
  } finally {
    patient.close();
  }
}

async function setIdentities({ log }: CommandContext, db: Queryable, { identities }: Script): Promise<void> {
  for (const { table, sql } of identities) {
    const relations = [table.root, ...table.chunks].map(({ oid }) => oid);
    const holders = () => relationLockHolders(db, relations, 'accessExclusive');
    const attempt = () => db.query(`SET LOCAL lock_timeout = ${LOCK_TIMEOUT_MS}; ${sql}`);
    await retryWhileLocked(attempt, { what: displayName(table), holders, log });
  }
}

/** A stream that does not read the pool yet would have to copy the chunks that the new trigger puts there. */
async function awaitRunningStreams(
  { log }: CommandContext,
  { database, names, store }: SourceConnection,
): Promise<void> {
  const pool = await readPool(database, names);
  const lagging = async () => (await store.read()).slots.filter((slot) => !pool.every((one) => reads(slot.pool, one)));
  const running = new Set<string>();
  for (const { name, temporary } of await lagging()) {
    if (!(await readSlot(database, name))?.activePid) continue;
    if (temporary) log.warn(`Restart the Hypertail that streams on ${name}: until then it copies new chunks.`);
    else running.add(name);
  }
  const untilMs = performance.now() + STREAMS_FOLLOW_MS;
  while (performance.now() < untilMs && (await lagging()).some(({ name }) => running.has(name))) await sleep(100);
}

/** Publishes what exists, which the streaming role may not own. A change of patterns is left to the next start. */
async function publishExisting({ log }: CommandContext, connection: SourceConnection): Promise<void> {
  const stream = streamOf(await connection.store.read(), connection.store.slot);
  if (!stream || (stream.origin !== 'fresh' && stream.origin !== null)) return;
  const { store } = connection;
  const poller = new CatalogPoller(connection);
  const gaps = new GapRegistry({ ...connection, poller, log, warned: new Set() });
  const stored = await store.readCatalog();
  // This audit is never settled: it says what has been published before, and what is published now.
  const auditing = { ...connection, stream, poller, gaps, queue: { of: () => [] }, streamPosition: () => 0n };
  const audit = createTableAudit(auditing, stored?.audit ?? null);
  poller.onChange(() => audit.compare());
  const listener = new LateRelations({ ...connection, poller, gaps, audit, log });
  const publisher = new Publisher({ ...connection, poller, listener, log });
  if (stream.origin === null) return publisher.publish();
  await applySelection({ ...connection, poller, publisher, signal: new AbortController().signal }, stream, 'later');
  // The stream begins here, so the first run has to know what the tables were like.
  if (!stored?.audit)
    await store.saveCatalog({ sources: storeCache(poller.cache, () => true), observations: [], audit: audit.latest });
}
