import { setTimeout as sleep } from 'node:timers/promises';
import { findPublications } from '../capture/publications/create.ts';
import { readView } from '../capture/publications/poller.ts';
import { type PoolPublication, readPool, withPool } from '../capture/publications/pool.ts';
import { readingFrom } from '../capture/publications/reading.ts';
import { requireRestrictionsHold } from '../capture/publications/restriction-check.ts';
import { tasksAtStart } from '../capture/snapshot/queue.ts';
import { mayBeChunkTable, pastExtensionUpdate, withChunkTable } from '../catalog/extension-update.ts';
import { formatLsn } from '../change/lsn.ts';
import type { Config } from '../config/schema.ts';
import type { Logger } from '../logger.ts';
import { SQLSTATE, sqlState } from '../postgres/errors.ts';
import { Replication } from '../postgres/replication.ts';
import { readSlot } from '../postgres/slot.ts';
import { one } from '../postgres/sql.ts';
import { walPosition } from '../postgres/writers.ts';
import type { StreamState } from '../state/schema.ts';
import { currentOffset, type SlotState, slotTaken } from '../state/store.ts';
import { unlessAborted } from '../waiting.ts';
import { type ClusterIdentity, checkSlot, claimSlot, preparePublications } from './claim.ts';
import type { SourceConnection } from './connection.ts';
import { type History, sharedUpTo } from './position.ts';

export interface AcquiredSlot {
  stream: StreamState;
  history: History;
  /** Where the stream starts. */
  from: bigint;
  /** From here on it needs a publication that is too new for `from`, and so has to be started again. */
  until: bigint | null;
  /** The pool's publications, all of which the stream names in time. */
  pool: PoolPublication[];
}

type ServerProcess = { pid: number; started: string };

const STANDBY_POLL_MS = 500;

const OWN_PROCESS = 'SELECT pid, backend_start::text AS started FROM pg_stat_activity WHERE pid = pg_backend_pid()';

const END_PROCESS = 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND backend_start = $2';

/** Gets hold of the slot for each connection of this process, and finds where the stream goes on. */
export class SlotAcquirer {
  readonly #config: Config['postgresql'];
  readonly #log: Logger;
  readonly #created = { slot: false, publications: false };
  /** The cluster that this process has streamed from. */
  #systemId: string | null = null;
  /** The server process that last sent this instance the stream. */
  #walsender: ServerProcess | null = null;

  constructor(config: Config['postgresql'], log: Logger) {
    this.#config = config;
    this.#log = log;
  }

  /** What this process has made, and so may drop when it ends. */
  get created(): Readonly<{ slot: boolean; publications: boolean }> {
    return this.#created;
  }

  /** Resolves when no other instance has the slot. */
  async waitUntilFree(
    { database, store }: SourceConnection,
    signal: AbortSignal,
    onStandby: () => void,
  ): Promise<void> {
    for (let round = 0; ; round++) {
      const holder = (await readSlot(database, store.slot))?.activePid;
      if (!holder) return;
      const last = this.#walsender;
      // After a network fault the server can take a while to notice that this instance's last connection is gone.
      const isOwn = holder === last?.pid && (await database.query(END_PROCESS, [holder, last.started])).rowCount;
      if (!isOwn && round > 0) onStandby();
      await sleep(isOwn || round === 0 ? 100 : STANDBY_POLL_MS, undefined, { signal });
    }
  }

  /** Starts the stream, of which nothing is read yet. `undecodable` is the dropped table that ended the last one, if any. */
  async acquire(
    connection: SourceConnection,
    replication: Replication,
    undecodable: number | null,
    signal: AbortSignal,
  ) {
    const { database, server, names, store } = connection;
    const lineage = await replication.identify();
    const walsender = await one<ServerProcess>(replication.client, OWN_PROCESS);
    await this.#create(connection, replication, { ...lineage, streamedFrom: this.#systemId }, signal);
    this.#systemId = lineage.systemId;

    const state = await store.readSlot();
    const head = await walPosition(database);
    const history = { ...lineage, head, ends: await replication.timelineEnds(lineage.timeline) };
    const pool = await readPool(database, names);
    const hasConfigured = (await findPublications(database, [names.configured])).size > 0;
    const readingAt = (position: bigint) =>
      readingFrom(position, names, state.shared, { pool, use: state.stream?.pool ?? [], hasConfigured });
    const start = startOf(state, history, this.#log);
    let from = start;
    if (undecodable) {
      const isChunkTable = mayBeChunkTable(undecodable, state.stream?.chunkTables ?? [], server.chunkTable);
      from = await this.#pastUpdate(connection, readingAt(start).publications, start, isChunkTable, signal);
    }
    const { publications, until } = readingAt(from);
    await replication
      .start({ slot: store.slot, publications, from, messages: server.version >= 140_000 })
      .catch((error) => {
        throw sqlState(error) === SQLSTATE.objectInUse ? slotTaken() : error;
      });
    this.#walsender = walsender;

    const stream = await store.beginRun(state.stream?.runId, (stored) => ({
      // Once the update is behind, no table that fails is one of its own.
      chunkTables: withChunkTable(from === start ? stored.chunkTables : [], stored.origin === 'adopted', server),
      // If the slot was streamed without some of the pool after it opened, capture first finds out what that missed.
      pool: withPool(
        stored.pool,
        pool.filter(({ opened }) => from <= opened),
      ),
      tasks: tasksAtStart(stored, currentOffset(state)?.tasks ?? null),
    }));
    return { stream, history, from, until, pool } satisfies AcquiredSlot;
  }

  async #create(
    connection: SourceConnection,
    replication: Replication,
    identity: ClusterIdentity,
    signal: AbortSignal,
  ) {
    const { replicationslot, publication } = this.#config;
    // Nothing may be created on a server that turns out to be the wrong one.
    const { unread } = await checkSlot(connection, this.#config, identity);
    requireRestrictionsHold(await readView(connection));
    await connection.store.prepareOffset();
    // The publications come before the slot, which can then read them from its first position.
    const madePublication = await preparePublications(connection, { ...publication, identity }, this.#log, signal);
    if (madePublication) this.#created.publications = true;
    const claim = { unread, identity, madePublication, creator: replication.client };
    if (await claimSlot(connection, replicationslot, claim, this.#log)) this.#created.slot = true;
  }

  async #pastUpdate(
    { attempt, store }: SourceConnection,
    names: string[],
    start: bigint,
    isChunkTable: boolean,
    signal: AbortSignal,
  ) {
    const session = await Replication.connect(attempt, this.#config.timeout * 1000);
    const searching = pastExtensionUpdate(session.client, store.slot, names, start, isChunkTable);
    const from = await unlessAborted(searching, signal).finally(() => session.close());
    if (from !== start)
      this.#log.info(`Passing over TimescaleDB's own update at ${formatLsn(from)}, which cannot be decoded`);
    return from;
  }
}

/** The server forgets recent confirmations when it restarts, so a stored position can be ahead of the slot's. */
function startOf(state: SlotState, history: History, log: Logger): bigint {
  const offset = currentOffset(state);
  const stored = offset ? sharedUpTo(history, offset.timeline, offset.position, log) : 0n;
  const candidates = [state.slot?.confirmed, state.stream?.stoppedAt];
  return candidates.reduce((latest: bigint, lsn) => (lsn && lsn > latest ? lsn : latest), stored);
}
