import type { Chunk, Directory, Source } from '../../catalog/directory.ts';
import { boundText, type Span } from '../../catalog/time.ts';
import type { ChunkChange, Transaction } from '../../change/change.ts';
import { changeId, idPrefix } from '../../change/ids.ts';
import { displayName, type QualifiedName } from '../../change/table.ts';
import type { Observation } from '../notes.ts';
import type { Happening } from './catalog-follower.ts';
import type { Route } from './routes.ts';
import type { RowSender, RowTools } from './rows.ts';

/** Sends the events that concern a whole table or chunk. */
export class TableEvents {
  readonly #tools: RowTools;
  readonly #rows: RowSender;
  readonly #directory: Directory;

  constructor(tools: RowTools, rows: RowSender, directory: Directory) {
    this.#tools = tools;
    this.#rows = rows;
    this.#directory = directory;
  }

  async truncate(
    source: Source,
    at: { id: string; lsn: bigint },
    transaction: Transaction,
    root?: Route,
  ): Promise<void> {
    const table = await this.#rows.tableOf(source, transaction.commitLsn, transaction.xid, root);
    if (table) await this.#tools.announcer.send({ op: 'truncate', id: at.id, lsn: at.lsn, transaction, table });
  }

  async happened(happening: Happening, transaction: Transaction): Promise<void> {
    const { id, lsn } = happening;
    if (happening.op === 'truncate') return this.truncate(happening.source, happening, transaction);
    const { chunk } = happening;
    const op = happening.op === 'emptied' ? 'chunk_dropped' : happening.op;
    const sent = await this.#chunkEvent({ op, id, lsn, transaction }, chunk.source, chunk.name, chunk.span);
    if (sent && happening.op === 'emptied') this.#reportEmptied(chunk);
  }

  async observed({ at, op, source, id, chunk, span }: Observation): Promise<void> {
    const known = this.#directory.sources.get(source);
    // The second dash sorts it before a transaction that commits at the same position.
    const head = { op, id: changeId(`${idPrefix(at)}-`, id), lsn: at, transaction: null };
    if (known) await this.#chunkEvent(head, known, chunk, span);
  }

  /** Resolves to whether the table is selected. */
  async #chunkEvent(
    head: Pick<ChunkChange, 'op' | 'id' | 'lsn' | 'transaction'>,
    source: Source,
    chunk: QualifiedName,
    span: Span | null,
  ): Promise<boolean> {
    const { transaction, lsn, op } = head;
    const { announcer, publisher } = this.#tools;
    const table = await this.#rows.tableOf(source, transaction?.commitLsn ?? lsn, transaction?.xid ?? null);
    if (!table) return false;
    // Whoever acts on this event finds the chunk's batches published.
    if (op === 'compression' && transaction && publisher.batches !== 'none') await publisher.passAfter(transaction.xid);
    const [column] = source.dimensions;
    const bound = (instant: bigint) => boundText(instant, source.timeType);
    const range = span && column !== undefined ? { column, start: bound(span.start), end: bound(span.end) } : null;
    await announcer.send({ ...head, table, chunk, range });
    return true;
  }

  #reportEmptied({ source, name }: Chunk): void {
    this.#tools.publisher.gaps.set(`emptied ${source.id}`, {
      kind: 'chunk_truncated',
      table: displayName(source.names.latest),
      problem: `its chunk ${displayName(name)} was truncated by name, which gives no row deletes`,
      remedy: 'Set timescaledb.events.retention = true to get an event with the range, or use DELETE.',
    });
  }
}
