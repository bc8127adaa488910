import { batchColumns, expandBatch } from '../../catalog/batches.ts';
import type { Source } from '../../catalog/directory.ts';
import { possiblyRetyped } from '../../catalog/evidence.ts';
import { asWritten, type Shape, type Shapes } from '../../catalog/shapes.ts';
import type { RowChange, Transaction } from '../../change/change.ts';
import { partId } from '../../change/ids.ts';
import { forEachInOrder, type Pending } from '../../change/output.ts';
import { displayName, type Table } from '../../change/table.ts';
import { NO_ROW, Tuple, UNCHANGED } from '../../change/tuple.ts';
import { messageOf } from '../../errors.ts';
import { isRefusal } from '../../postgres/errors.ts';
import type { RowMessage } from '../../postgres/pgoutput.ts';
import type { Gate } from '../copying/gate.ts';
import type { Publisher } from '../publishing/publisher.ts';
import type { Scope } from '../survey.ts';
import type { Announcer } from './announcer.ts';
import type { Route } from './routes.ts';

export interface RowTools {
  scope: Scope;
  shapes: Shapes;
  gate: Gate;
  publisher: Publisher;
  announcer: Announcer;
}

/** SerialQueue changes to chunks, batches and plain relations into changes to their tables. */
export class RowSender {
  readonly #tools: RowTools;
  readonly #latest = new WeakMap<Source, Shape>();

  constructor(tools: RowTools) {
    this.#tools = tools;
  }

  send(route: Route, message: RowMessage, id: string, transaction: Transaction): Pending {
    if (route.tableIn !== transaction && !this.#name(route, transaction)) return undefined;
    if (route.kind === 'batches') return this.#sendBatch(route, message, id, transaction);
    const { shape } = route;
    const { before, beforeIsKey, after } = message;
    const row = after ?? (beforeIsKey ? null : before);
    if (!shape || (row && !shape.fits(row)) || (after && before && !beforeIsKey && !shape.fits(before))) {
      return this.#reshape(route, message, transaction).then(() => this.#send(route, message, id, transaction));
    }
    return this.#send(route, message, id, transaction);
  }

  /** A table for an event that has no row; null if it is not selected. */
  async tableOf(source: Source, commitLsn: bigint, xid: number | null, route?: Route): Promise<Table | null> {
    const { scope, shapes } = this.#tools;
    const name = source.names.at(commitLsn, xid);
    if (!scope.selection.has(source.kind, name)) return null;
    const written =
      route && xid !== null ? await shapes.written(source, route.relation, xid) : this.#latest.get(source);
    return (written ?? (await shapes.current(scope.database, source))).named(source, name);
  }

  /** Finds the table's name in this transaction. Returns whether it is selected. */
  #name(route: Route, transaction: Transaction): boolean {
    const source = route.source as Source;
    const name = source.names.at(transaction.commitLsn, transaction.xid);
    if (name !== route.name) {
      route.name = name;
      route.selected = this.#tools.scope.selection.has(source.kind, name);
      route.table = route.shape?.named(source, name) ?? null;
    }
    if (route.selected) route.tableIn = transaction;
    return route.selected;
  }

  async #reshape(route: Route, { before, beforeIsKey, after }: RowMessage, { xid }: Transaction): Promise<void> {
    const { shapes } = this.#tools;
    const source = route.source as Source;
    const written = await shapes.written(source, route.relation, xid);
    const misfits = [after, beforeIsKey ? null : before].filter(
      (row): row is Tuple => row !== null && !written.fits(row),
    );
    const [first, second] = misfits;
    const misfit = first?.values().map((value, index) => (second?.isNull(index) ? null : value));
    this.#adopt(route, misfit ? await shapes.written(source, route.relation, xid, misfit) : written);
  }

  #adopt(route: Route, shape: Shape): void {
    route.shape = shape;
    route.table = route.name && shape.named(route.source as Source, route.name);
    this.#latest.set(route.source as Source, shape);
  }

  #send(route: Route, message: RowMessage, id: string, transaction: Transaction): Pending {
    const { tag: op, lsn, before, beforeIsKey } = message;
    const { gate, announcer } = this.#tools;
    const change: RowChange = {
      op,
      id,
      lsn,
      transaction,
      table: route.table as Table,
      before,
      beforeIsKey,
      after: before && message.after ? withOldValues(message.after, before) : message.after,
      snapshot: null,
      chunk: route.chunk?.name ?? null,
    };
    const { oid } = route.source as Source;
    if (!gate.watches(oid)) return announcer.send(change);
    return gate.pass(change, { table: oid, chunk: route.chunk, timeIndex: route.shape?.timeIndex ?? -1 }, announcer);
  }

  async #sendBatch(route: Route, message: RowMessage, id: string, transaction: Transaction): Promise<void> {
    const { tag, lsn } = message;
    // A batch is only ever updated in its metadata.
    if (tag === 'update') return;
    const rows = await this.#expand(route, message, transaction);
    await forEachInOrder(rows.entries(), ([index, row]) => {
      const [before, after] = tag === 'delete' ? [row, null] : [null, row];
      const one = { tag, lsn, relation: message.relation, before, beforeIsKey: false, after };
      return this.#send(route, one, partId(id, index), transaction);
    });
  }

  async #expand(route: Route, { tag, before, after }: RowMessage, { xid }: Transaction): Promise<Tuple[]> {
    const { scope, shapes, publisher } = this.#tools;
    const source = route.source as Source;
    const missed = (reason: string) => {
      const table = displayName(route.name ?? route.relation);
      publisher.gaps.set(`unexpanded ${source.id}`, {
        kind: 'batch_not_expanded',
        table,
        problem: `compressed batches were ${tag === 'delete' ? 'deleted' : 'inserted'} and gave no events, because ${reason}`,
        remedy: `Set timescaledb.${tag === 'delete' ? 'enable_compressed_direct_batch_delete' : 'enable_direct_compress_*'} = off, clear the table downstream and run: hypertail snapshot ${table}`,
      });
      return [];
    };
    if (!scope.server.expandsBatches) return missed(`TimescaleDB ${scope.server.timescale} cannot expand them`);
    const details = await shapes.details(source, xid);
    const columns = batchColumns(route.relation, details);
    if (columns.length === 0) return missed('their table has been dropped since');
    const names = columns.map(({ name }) => name);
    const [changed] = [
      ...details.primaryKey.filter((name) => !names.includes(name)),
      ...(await possiblyRetyped(scope.database, names, [source.oid, route.relation.oid], xid)),
    ];
    if (changed) return missed(`the column ${changed} has been altered since`);
    try {
      const rows = await expandBatch(scope.database, route.relation, after ?? before ?? NO_ROW, columns);
      const written = asWritten(details, columns);
      const shape = await shapes.written(source, written, xid);
      const misfit = rows.find((row) => !shape.fits(row))?.values();
      this.#adopt(route, misfit ? await shapes.written(source, written, xid, misfit) : shape);
      return rows;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return missed(`the server could not expand them (${messageOf(error)})`);
    }
  }
}

/** The old row has the large values that an update left alone, or at least those of the key. */
function withOldValues(after: Tuple, before: Tuple): Tuple {
  if (!after.hasUnchanged) return after;
  return Tuple.of(
    after.values().map((value, index) => (value === UNCHANGED ? (before.at(index) ?? UNCHANGED) : value)),
  );
}
