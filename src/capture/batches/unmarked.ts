/** Tells from the live database whether changes that no markers bracket were a move. The audit checks each answer. */
import type { Chunk } from '../../catalog/cache.ts';
import {
  type ChunkState,
  chunkStates,
  compressesDirectly,
  holdsRow,
  readLooseRows,
} from '../../catalog/compression.ts';
import { CHUNK_STATUS, type LiveChunk } from '../../catalog/inventory.ts';
import { type Server, writesMarkers } from '../../catalog/server.ts';
import type { Transaction } from '../../change/change.ts';
import { isRefusal, lostRace } from '../../postgres/errors.ts';
import type { RelationMessage, RowMessage } from '../../postgres/pgoutput.ts';
import type { Queryable } from '../../postgres/sql.ts';
import { precedes } from '../../postgres/visibility.ts';
import type { CatalogPoller } from '../publications/poller.ts';
import type { BatchCounts } from './counts.ts';

/** Where a chunk's rows were moved: into batches, out of them, or from batches to batches. */
export type Move = 'compressed' | 'decompressed' | 'rewritten';

/** What a transaction has done to a chunk, as far as it has been read. */
export interface Suspect {
  chunk: Chunk;
  /** Its first and last delete of an uncompressed row. */
  deletes: { relation: RelationMessage; message: RowMessage }[];
  /** It has inserted or updated an uncompressed row, which a recompression never does. */
  writesRows: boolean;
  writesBatches: boolean;
}

export interface UnmarkedOptions {
  database: Queryable;
  server: Server;
  poller: CatalogPoller;
  counts: BatchCounts;
}

const orUnknown = (error: unknown) => (lostRace(error) || isRefusal(error) ? null : Promise.reject(error));

const isWhole = (status: number) =>
  (status & (CHUNK_STATUS.compressed | CHUNK_STATUS.partial)) === CHUNK_STATUS.compressed;

export class UnmarkedMoves {
  readonly #options: UnmarkedOptions;

  constructor(options: UnmarkedOptions) {
    this.#options = options;
  }

  /** Where direct compress cannot write batches, only a move does. */
  isProven({ chunk, writesBatches }: Suspect): boolean {
    const { server, poller } = this.#options;
    const table = poller.view.selected.get(chunk.source.oid);
    // Of a table that is gone, it is no longer known whether it had a unique index.
    return writesBatches && !compressesDirectly(server, table);
  }

  /** `isComplete`: the transaction has been read to its end. */
  async ask(suspects: readonly Suspect[], transaction: Transaction, isComplete: boolean): Promise<Map<Chunk, Move>> {
    const { database, poller } = this.#options;
    const moves = new Map<Chunk, Move>();
    const open = suspects.filter((suspect) => !this.#isRuledOut(suspect, transaction, isComplete));
    if (open.length === 0) return moves;
    await poller.catchUp(transaction.xid);
    const states = await chunkStates(
      database,
      open.map(({ chunk }) => chunk.id),
    );
    for (const suspect of open) {
      const { chunk } = suspect;
      const live = poller.view.selected.get(chunk.source.oid)?.chunks.find(({ id }) => id === chunk.id);
      const state = states.get(chunk.id);
      // Making a chunk sets its status too, and moves nothing.
      if (!live || !state || live.madeBy === transaction.xid) continue;
      const move = await this.#moveOf(suspect, live, state, transaction);
      if (move) moves.set(chunk, move);
    }
    return moves;
  }

  /** A recompression needs uncompressed rows, and writes batches. */
  #isRuledOut({ chunk, writesBatches }: Suspect, transaction: Transaction, isComplete: boolean): boolean {
    const { server, poller, counts } = this.#options;
    if (!writesMarkers(server)) return false;
    const count = counts.of(chunk);
    if (writesBatches) return count?.keyless === true && !count.partial && !counts.hasCounted(transaction);
    if (!isComplete || count?.storage === undefined || !poller.visibility?.sees(transaction.xid)) return false;
    const live = poller.view.selected.get(chunk.source.oid)?.chunks.find(({ id }) => id === chunk.id);
    return live?.compressed?.oid === count.storage && !counts.hasCounted(transaction) && count.snapshot === undefined;
  }

  async #moveOf(suspect: Suspect, live: LiveChunk, state: ChunkState, transaction: Transaction): Promise<Move | null> {
    const { database, server, poller, counts } = this.#options;
    const { chunk, deletes, writesRows, writesBatches } = suspect;
    const { xid } = transaction;
    // A move ends by changing the status.
    if (precedes(state.changedBy, xid)) return null;
    const count = counts.of(chunk);
    if (state.changedBy === xid && !writesBatches) {
      if (state.status === 0 && !writesMarkers(server)) return 'decompressed';
      return state.status === CHUNK_STATUS.compressed ? 'compressed' : null;
    }
    if (writesBatches) {
      // Direct compress makes a chunk unordered or partial, unless the client promises sorted rows.
      const wasPartial = deletes.length > 0 || count?.partial || count?.storage === undefined;
      const isOrdered = state.status === CHUNK_STATUS.compressed && state.recordedBy !== null;
      if (state.changedBy === xid && isOrdered && wasPartial) return 'compressed';
      if (poller.view.selected.get(chunk.source.oid)?.root.identity !== 'none') return null;
      const loose = await readLooseRows(database, live).catch(orUnknown);
      const tookNone = loose?.never || (loose?.writtenBy && !precedes(xid, loose.writtenBy));
      if (tookNone || (state.changedBy === xid && !isWhole(state.status))) return null;
      const hasCleared = state.changedBy === xid && count?.partial && !counts.hasCounted(transaction);
      if (hasCleared) return 'compressed';
      counts.note(chunk, { unproven: true }, transaction);
      return null;
    }
    // The status has been changed by a subtransaction, as the policy does before 2.18, or again since.
    const wasCompressed = count
      ? count.recorded === undefined || count.rows > 0
      : precedes(state.recordedBy ?? xid, xid);
    if (!wasCompressed || writesRows || deletes.length === 0) return null;
    for (const row of deletes) if (await this.#isStillThere(chunk, live, row)) return 'compressed';
    return null;
  }

  /** A refresh changes an aggregate's values all the time, so there only the bucket is looked for. */
  #isStillThere({ source }: Chunk, live: LiveChunk, { relation, message }: Suspect['deletes'][number]) {
    const [time] = source.dimensions;
    const values = relation.columns.flatMap(({ name, key }, index) => {
      const text = message.before?.at(index) ?? null;
      const isCompared = source.kind === 'aggregate' ? name === time : key;
      return isCompared && (text === null || typeof text === 'string') ? [{ name, text }] : [];
    });
    return holdsRow(this.#options.database, live, values, time).catch(orUnknown);
  }
}
