import type { Change, Transaction } from '../../change/change.ts';
import { changeId, idPrefix } from '../../change/ids.ts';
import type { ChangeOutput, Pending } from '../../change/output.ts';
import type { Config } from '../../config/schema.ts';
import { switchesFor } from '../../config/selection.ts';

/** Whether the `events` keys let a change through. */
function isWanted(config: Config, change: Change): boolean {
  const { events } = config.timescaledb;
  switch (change.op) {
    case 'insert':
    case 'update':
    case 'delete':
    case 'read':
    case 'truncate':
      return switchesFor(config, change.table.kind)[change.op];
    case 'chunk_dropped':
      return events.retention;
    case 'compression':
    case 'decompression':
      return events[change.op];
    case 'message':
      return events.message || config.postgresql.events.message;
    default:
      return true;
  }
}

/** Sends the wanted changes of the stream, between a begin and a commit if their transaction has any. */
export class ChangeEmitter {
  readonly #output: ChangeOutput;
  readonly #config: Config;
  #open: Transaction | null = null;

  constructor(output: ChangeOutput, config: Config) {
    this.#output = output;
    this.#config = config;
  }

  send(change: Change): Pending {
    if (!isWanted(this.#config, change)) return undefined;
    const { transaction, lsn } = change;
    if (!transaction || transaction === this.#open) return this.#output.emit(change);
    this.#open = transaction;
    const pending = this.#output.emit({
      op: 'begin',
      id: changeId(idPrefix(transaction.commitLsn), 0),
      lsn,
      transaction,
    });
    return pending ? pending.then(() => this.#output.emit(change)) : this.#output.emit(change);
  }

  commit(id: string, lsn: bigint): Pending {
    const transaction = this.#open;
    this.#open = null;
    return transaction ? this.#output.emit({ op: 'commit', id, lsn, transaction }) : undefined;
  }
}
