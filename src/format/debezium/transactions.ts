import type { BoundaryChange, Transaction } from '../../change/change.ts';
import { quote } from '../json.ts';
import { array, INT64, named, optional, STRING, semantic, struct } from './schema.ts';

export const BLOCK = optional(
  named(struct({ id: STRING, total_order: INT64, data_collection_order: INT64 }), 'event.block'),
);

export const TRANSACTION_KEY = semantic(struct({ id: STRING }), 'connector.common.TransactionMetadataKey');

export const TRANSACTION_VALUE = semantic(
  struct({
    status: STRING,
    id: STRING,
    event_count: optional(INT64),
    data_collections: optional(
      array(optional(named(struct({ data_collection: STRING, event_count: INT64 }), 'event.collection'))),
    ),
    ts_ms: INT64,
  }),
  'connector.common.TransactionMetadataValue',
);

export const NO_BLOCK = ',"transaction":null';

/** Numbers the events of the open transaction. Only those that are sent count, so a consumer can wait for them all. */
export class TransactionCounter {
  #transaction: Transaction | null = null;
  #id = '';
  #total = 0;
  readonly #counts = new Map<string, number>();

  /** The next event's place in its transaction. */
  place(transaction: Transaction | null, collection: string) {
    if (!transaction) return null;
    this.#enter(transaction);
    return { id: this.#id, total: this.#total + 1, inCollection: (this.#counts.get(collection) ?? 0) + 1 };
  }

  /** The `transaction` member of the next event. */
  block(transaction: Transaction | null, collection: string): string {
    const place = this.place(transaction, collection);
    if (!place) return NO_BLOCK;
    return `,"transaction":{"id":"${place.id}","total_order":${place.total},"data_collection_order":${place.inCollection}}`;
  }

  count(transaction: Transaction | null, collection: string): void {
    if (!transaction) return;
    this.#enter(transaction);
    this.#total++;
    this.#counts.set(collection, (this.#counts.get(collection) ?? 0) + 1);
  }

  /** The payloads of a BEGIN or END event. */
  boundary({ op, transaction }: BoundaryChange): { key: string; value: string } {
    if (op === 'begin') this.#transaction = null;
    this.#enter(transaction);
    const collections = [...this.#counts].map(
      ([name, count]) => `{"data_collection":${quote(name)},"event_count":${count}}`,
    );
    const [status, count, list] = op === 'begin' ? ['BEGIN', null, null] : ['END', this.#total, `[${collections}]`];
    const time = transaction.commitTime / 1000n;
    return {
      key: `{"id":"${this.#id}"}`,
      value: `{"status":"${status}","id":"${this.#id}","event_count":${count},"data_collections":${list},"ts_ms":${time}}`,
    };
  }

  #enter(transaction: Transaction): void {
    if (transaction === this.#transaction) return;
    this.#transaction = transaction;
    this.#id = `${transaction.xid}:${transaction.commitLsn}`;
    this.#total = 0;
    this.#counts.clear();
  }
}
