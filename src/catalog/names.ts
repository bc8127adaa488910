import type { QualifiedName } from '../change/table.ts';
import { precedes } from '../postgres/visibility.ts';

export interface NameEntry extends QualifiedName {
  /** Holds for transactions that commit at or after this position. */
  from: bigint;
  /** Set when the rename was only seen afterwards, at `from`: the transaction that probably made it. */
  renamedBy?: number | undefined;
}

export const sameName = (a: QualifiedName, b: QualifiedName): boolean => a.schema === b.schema && a.name === b.name;

export const nameKey = ({ schema, name }: QualifiedName): string => `${schema}\0${name}`;

/** The names of a hypertable over time, since the stream names only its chunks. */
export class NameHistory {
  #entries: NameEntry[];

  constructor(entries: NameEntry[]) {
    this.#entries = entries;
  }

  static of({ schema, name }: QualifiedName): NameHistory {
    return new NameHistory([{ schema, name, from: 0n }]);
  }

  get entries(): readonly NameEntry[] {
    return this.#entries;
  }

  get latest(): NameEntry {
    return this.#entries.at(-1) as NameEntry;
  }

  /** A rename locks the table, so a writer that was numbered after it wrote under the new name. */
  at(commitLsn: bigint, xid: number | null): NameEntry {
    let current = this.#entries[0] as NameEntry;
    for (const entry of this.#entries) {
      const renamedEarlier = xid !== null && entry.renamedBy !== undefined && precedes(entry.renamedBy, xid);
      if (entry.from <= commitLsn || renamedEarlier) current = entry;
    }
    return current;
  }

  /** Takes a name from the stream, which outranks what was seen afterwards. Returns whether it is news. */
  streamed({ schema, name }: QualifiedName, commitLsn: bigint): boolean {
    const current = this.at(commitLsn, null);
    if (sameName(current, { schema, name })) return false;
    const earlier = this.#entries.filter((entry) => entry.from < commitLsn || entry === this.#entries[0]);
    this.#entries = [...earlier, { schema, name, from: commitLsn }];
    return true;
  }

  /** Takes a name from the live catalog. Returns whether it is news. */
  observed({ schema, name }: QualifiedName, at: bigint, renamedBy: number | undefined): boolean {
    if (sameName(this.latest, { schema, name }) || at < this.latest.from) return false;
    this.#entries.push({ schema, name, from: at, renamedBy });
    return true;
  }

  /** Forgets the names that no replay can need. */
  prune(confirmed: bigint): void {
    while ((this.#entries[1]?.from ?? confirmed) < confirmed) this.#entries.shift();
  }
}
