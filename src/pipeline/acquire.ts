/** Gets hold of the slot, waiting as a standby while another instance has it, and finds where to go on. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Debt } from '../capture/copying/debt.ts';
import { debtsAtStart } from '../capture/copying/ledger.ts';
import { editNotes, noteChunkTable, ownNotes, type SlotNotes } from '../capture/notes.ts';
import { type PoolPublication, readPool, withPool } from '../capture/publishing/pool.ts';
import { ensurePublications, findPublications } from '../capture/publishing/publications.ts';
import { type Reading, readingFrom } from '../capture/publishing/reading.ts';
import { formatLsn, parseLsn } from '../change/lsn.ts';
import { SQLSTATE, sqlState } from '../postgres/errors.ts';
import { Replication } from '../postgres/replication.ts';
import { readSlot } from '../postgres/slot.ts';
import { one } from '../postgres/sql.ts';
import { unlessAborted } from '../waiting.ts';
import { checkSlot, claimSlot, currentState, type Standing, standingOf } from './claim.ts';
import { mayBeChunkTable, pastExtensionUpdate } from './extension-update.ts';
import { type History, sharedUpTo } from './position.ts';
import { overtaken } from './records.ts';
import { type Connected, randomId, type Setting } from './setting.ts';

/** What one connection hands on to the next in the same process. */
export interface Continuity {
  systemId: string | null;
  /** The server process that last sent this instance the stream. */
  walsender: { pid: number; started: string } | null;
  /** The position of the last message that was delivered. */
  delivered: string | null;
  madeSlot: boolean;
  madePublications: boolean;
  /** Whether the stream has run in this process. */
  streamed: boolean;
  /** The dropped table whose change the server could not decode, if that ended the last stream. */
  undecodable: number | null;
}

export interface Acquired {
  own: SlotNotes;
  history: History;
  /** Where the stream starts. */
  from: bigint;
  /** From here on it needs a publication that is too new for `from`, and so has to be started again. */
  until: bigint | null;
  /** The pool's publications, all of which the stream names in time. */
  pool: PoolPublication[];
}

const STANDBY_POLL_MS = 500;

const OWN_PROCESS = 'SELECT pid, backend_start::text AS started FROM pg_stat_activity WHERE pid = pg_backend_pid()';

const END_PROCESS = 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND backend_start = $2';

export interface Acquisition {
  setting: Setting;
  scope: Connected;
  continuity: Continuity;
  signal: AbortSignal;
  onStandby(): void;
}

/** Resolves when no other instance has the slot. */
export async function awaitTurn({ setting, scope, continuity, signal, onStandby }: Acquisition): Promise<void> {
  const { database } = scope;
  for (let round = 0; ; round++) {
    const holder = (await readSlot(database, setting.slot))?.activePid;
    if (!holder) return;
    const { walsender } = continuity;
    // After a network fault the server can take a while to notice that this instance's last connection is gone.
    const isOwn =
      holder === walsender?.pid && (await database.query(END_PROCESS, [holder, walsender.started])).rowCount;
    if (!isOwn && round > 0) onStandby();
    await sleep(isOwn || round === 0 ? 100 : STANDBY_POLL_MS, undefined, { signal });
  }
}

/** Starts the stream, of which nothing is read yet. */
export async function acquire(acquisition: Acquisition, replication: Replication): Promise<Acquired> {
  const { setting, scope, continuity, signal } = acquisition;
  const { config, log, slot, store } = setting;
  const { database, server, names } = scope;
  const lineage = await replication.identify();
  const walsender = await one<{ pid: number; started: string }>(replication.client, OWN_PROCESS);

  // Nothing may be created on a server that turns out to be the wrong one.
  const found = await standingOf(setting, scope);
  const identity = { ...lineage, streamedFrom: continuity.systemId };
  checkSlot(setting, scope, found, identity);
  await store.prepare(database);
  const options = { create: config.postgresql.publication.create, log, signal };
  if (await ensurePublications(database, server, names, options)) continuity.madePublications = true;
  if (await claimSlot(setting, scope, await standingOf(setting, scope), identity, replication.client))
    continuity.madeSlot = true;
  continuity.systemId = lineage.systemId;

  const standing = await standingOf(setting, scope);
  const { lsn } = await one<{ lsn: string }>(database, 'SELECT pg_current_wal_lsn() AS lsn');
  const ends = await replication.timelineEnds(lineage.timeline);
  const history = { ...lineage, head: parseLsn(lsn), ends };
  const start = startOf(standing, history, setting);
  const pool = await readPool(database, names);
  const hasConfigured = (await findPublications(database, [names.configured])).size > 0;
  const readingAt = (lsn: bigint) =>
    readingFrom(lsn, names, standing.notes, { pool, use: standing.own?.pool ?? [], hasConfigured });
  const from = continuity.undecodable ? await pastUndecodable(acquisition, standing, start, readingAt(start)) : start;
  const { publications, until } = readingAt(from);
  await replication.start({ slot, publications, from, messages: server.version >= 140_000 }).catch((error) => {
    throw sqlState(error) === SQLSTATE.objectInUse ? overtaken() : error;
  });
  continuity.walsender = walsender;

  const saved: readonly Debt[] | null = currentState(standing)?.debts ?? null;
  const own = await editNotes(database, names, (notes) => {
    const noted = ownNotes(notes, slot);
    // The update is behind, so no table that fails from here on is one of its own.
    if (from !== start) noted.chunkTables = [];
    noteChunkTable(noted, server);
    // If the slot was streamed without some of the pool after it opened, the session first finds out what that missed.
    noted.pool = withPool(
      noted.pool,
      pool.filter(({ opened }) => from <= opened),
    );
    if (noted.runId !== standing.own?.runId) throw overtaken();
    return Object.assign(noted, {
      debts: debtsAtStart(noted, saved),
      copying: false,
      runId: randomId(),
      stoppedAt: null,
    });
  });
  return { own, history, from, until, pool };
}

async function pastUndecodable(
  acquisition: Acquisition,
  { own }: Standing,
  start: bigint,
  { publications }: Reading,
): Promise<bigint> {
  const { setting, scope, continuity, signal } = acquisition;
  const isChunkTable = mayBeChunkTable(continuity.undecodable, own?.chunkTables ?? [], scope.server.chunkTable);
  const session = await Replication.connect(scope.attempt, setting.config.postgresql.timeout * 1000);
  const searching = pastExtensionUpdate(session.client, setting.slot, publications, start, isChunkTable);
  const from = await unlessAborted(searching, signal).finally(() => session.close());
  if (from !== start)
    setting.log.info(`Passing over TimescaleDB's own update at ${formatLsn(from)}, which cannot be decoded`);
  return from;
}

/** The server forgets recent confirmations when it restarts, so a stored position can be ahead of the slot's. */
function startOf(standing: Standing, history: History, { log }: Setting): bigint {
  const state = currentState(standing);
  const stored = state ? sharedUpTo(history, state.timeline, state.position, log) : 0n;
  const candidates = [standing.slot?.confirmed, standing.notes.mainFrom, standing.own?.stoppedAt];
  return candidates.reduce((latest: bigint, lsn) => (lsn && lsn > latest ? lsn : latest), stored);
}
