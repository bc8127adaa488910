import { type ByteWriter, fragment } from '../../bytes/writer.ts';
import type { Change, SnapshotMark, Transaction } from '../../change/change.ts';
import type { QualifiedName } from '../../change/table.ts';
import { VERSION } from '../../version.ts';
import { quote, RawJson } from '../json.ts';
import { enumOf, INT64, optional, STRING, semantic, struct } from './schema.ts';

const MARKS = ['true', 'first', 'first_in_data_collection', 'last_in_data_collection', 'last', 'false', 'incremental'];

export const SOURCE = semantic(
  struct({
    version: STRING,
    connector: STRING,
    name: STRING,
    ts_ms: INT64,
    snapshot: { ...optional(enumOf(MARKS)), default: new RawJson('"false"') },
    db: STRING,
    sequence: optional(STRING),
    ts_us: optional(INT64),
    ts_ns: optional(INT64),
    schema: STRING,
    table: STRING,
    txId: optional(INT64),
    lsn: optional(INT64),
    xmin: optional(INT64),
    origin: optional(STRING),
    origin_lsn: optional(INT64),
  }),
  'connector.postgresql.Source',
);

/** The part of the source block that is a table's own. */
export const sourceNames = ({ schema, name }: QualifiedName): string =>
  `,"schema":${quote(schema)},"table":${quote(name)},"txId":`;

const NOTHING = fragment();
const NO_ORIGIN = fragment(',"xmin":null,"origin":null,"origin_lsn":null}');

/** Writes the `source` member. All but the position, which it has twice, stays the same over a run of changes. */
export class SourceBlock {
  readonly #opening: string;
  readonly #database: string;
  /** What the three fragments were made for. Outside a transaction, the clock takes its place. */
  #when: Transaction | number = 0;
  #mark: SnapshotMark | null = null;
  #names = '';
  #head = NOTHING;
  #middle = NOTHING;
  #tail = NOTHING;
  #lsn = -1n;
  #position = '';

  constructor(prefix: string, database: string) {
    this.#opening = `,"source":{"version":${quote(VERSION)},"connector":"postgresql","name":${quote(prefix)}`;
    this.#database = quote(database);
  }

  write(out: ByteWriter, { transaction, lsn }: Change, names: string, mark: SnapshotMark | null, nowMs: number): void {
    const when = transaction ?? nowMs;
    if (when !== this.#when || names !== this.#names || mark !== this.#mark) this.#remake(when, names, mark);
    if (lsn !== this.#lsn) this.#position = lsn.toString();
    this.#lsn = lsn;
    out.bytes(this.#head);
    out.text(this.#position);
    out.bytes(this.#middle);
    out.text(this.#position);
    out.bytes(this.#tail);
  }

  #remake(when: Transaction | number, names: string, mark: SnapshotMark | null): void {
    const transaction = typeof when === 'number' ? null : when;
    const micros = transaction ? transaction.commitTime.toString() : `${when}000`;
    const previous = transaction?.previousCommitLsn ? `\\"${transaction.previousCommitLsn}\\"` : 'null';
    const origin = transaction?.origin;
    this.#when = when;
    this.#names = names;
    this.#mark = mark;
    this.#head = fragment(
      `${this.#opening},"ts_ms":${micros.slice(0, -3)},"snapshot":"${mark ?? 'false'}"`,
      `,"db":${this.#database},"sequence":"[${previous},\\"`,
    );
    this.#middle = fragment(`\\"]","ts_us":${micros},"ts_ns":${micros}000`, names, transaction?.xid ?? null, ',"lsn":');
    this.#tail = origin
      ? fragment(',"xmin":null,"origin":', quote(origin.name), ',"origin_lsn":', origin.lsn, '}')
      : NO_ORIGIN;
  }
}
