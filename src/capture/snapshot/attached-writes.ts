import type { RowChange } from '../../change/change.ts';

/** Past these amounts nothing more is kept, which can only cause a gap. */
const MAX_WRITERS = 100_000;
const MAX_CHANGED_CHARACTERS = 4_000_000;

/**
 * What the stream has had of a partitioned table while the copy of an attached partition was owed. The stream does
 * not say which partition a row is in, so the copy has to find that out afterwards.
 */
export class AttachedWrites {
  readonly writers = new Set<number>();
  /** The updated and deleted rows as JSON, with at least their partition keys. Null if there were too many. */
  changed: string[] | null = [];
  #characters = 0;

  add({ op, table, before, after, transaction }: RowChange): void {
    if (transaction && this.writers.size < MAX_WRITERS) this.writers.add(transaction.xid);
    const row = before ?? after;
    if (op === 'insert' || !row || !this.changed) return;
    // A primary key holds the partition key.
    const isKept = (name: string) => table.primaryKey.length === 0 || table.primaryKey.includes(name);
    const values = table.columns.flatMap(({ name }, index) => (isKept(name) ? [[name, row.at(index)]] : []));
    const text = JSON.stringify(Object.fromEntries(values));
    this.#characters += text.length;
    if (this.#characters > MAX_CHANGED_CHARACTERS) this.changed = null;
    else this.changed.push(text);
  }
}
