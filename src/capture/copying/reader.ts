import type pg from 'pg';
import { loadChunks } from '../../catalog/inventory.ts';
import type { Server } from '../../catalog/server.ts';
import { type Attempt, connectFirst, sever } from '../../postgres/connect.ts';
import { one, type Queryable, qualified, RENAMED } from '../../postgres/sql.ts';
import { Visibility } from '../../postgres/visibility.ts';
import { BRIEF_LOCKS } from '../publishing/apply.ts';
import { chunksIn } from './debt.ts';
import { lockSql, type Slice } from './slices.ts';

/** Rows come in the order in which they are stored, and the server spends one process on them. */
const SETTINGS = { synchronize_seqscans: 'off', max_parallel_workers_per_gather: '0' };

const SNAPSHOT = `SELECT pg_current_snapshot()::text AS snapshot, NOT EXISTS (${RENAMED}) AS same`;

const BLOCKING = 'SELECT FROM pg_locks WHERE NOT granted AND $1 = ANY (pg_blocking_pids(pid)) LIMIT 1';

/** The connection that copies, which exists only while there is something to copy. */
export class Reader {
  readonly client: pg.Client;
  readonly #pid: number;

  private constructor(client: pg.Client, pid: number) {
    this.client = client;
    this.#pid = pid;
  }

  static async open(attempt: Attempt): Promise<Reader> {
    const { client } = await connectFirst([attempt], SETTINGS);
    return new Reader(client, (await one<{ pid: number }>(client, 'SELECT pg_backend_pid() AS pid')).pid);
  }

  /** The locks come before the snapshot, because compression truncates and a snapshot does not hide that. */
  async lock(slice: Slice): Promise<void> {
    await this.client.query(`BEGIN ISOLATION LEVEL REPEATABLE READ; ${BRIEF_LOCKS}; ${lockSql(slice)}`);
  }

  /** Takes the snapshot. Null if the slice no longer consists of the relations that were locked. */
  async snapshot({ table, piece, chunks }: Slice, server: Server): Promise<Visibility | null> {
    const relations = [table.root, ...chunks];
    const values = [relations.map(({ oid }) => oid), relations.map(qualified)];
    const { snapshot, same } = await one<{ snapshot: string; same: boolean }>(this.client, SNAPSHOT, values);
    const dimension = table.hypertable?.timeDimension;
    const now = dimension === undefined ? [] : await loadChunks(this.client, server, [dimension], piece);
    const key = (list: typeof chunks) => list.map(({ oid, span }) => `${oid} ${span.start} ${span.end}`).join();
    if (!same || key(chunksIn({ ...table, chunks: now }, piece)) !== key(chunks)) return null;
    await this.client.query('SET LOCAL lock_timeout = 0');
    return new Visibility(snapshot);
  }

  async finish(): Promise<void> {
    await this.client.query('ROLLBACK');
  }

  async isBlockingOthers(db: Queryable): Promise<boolean> {
    return Boolean((await db.query(BLOCKING, [this.#pid])).rowCount);
  }

  close(): void {
    sever(this.client);
  }
}
