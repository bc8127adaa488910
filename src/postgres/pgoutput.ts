/** Decodes version 1 of https://www.postgresql.org/docs/current/protocol-logicalrep-message-formats.html */
import { constants } from 'node:buffer';
import type { Page } from '../bytes/page.ts';
import { formatLsn } from '../change/lsn.ts';
import { NO_TEXT, Tuple } from '../change/tuple.ts';
import { HypertailError } from '../errors.ts';

export interface WireColumn {
  name: string;
  type: number;
  typmod: number;
  /** Part of the replica identity. */
  key: boolean;
}

export interface RelationMessage {
  tag: 'relation';
  oid: number;
  schema: string;
  name: string;
  /** `pg_class.relreplident`. */
  identity: string;
  columns: WireColumn[];
}

export interface RowMessage {
  tag: 'insert' | 'update' | 'delete';
  lsn: bigint;
  relation: number;
  before: Tuple | null;
  beforeIsKey: boolean;
  after: Tuple | null;
}

export interface LogicalMessage {
  tag: 'message';
  lsn: bigint;
  transactional: boolean;
  prefix: string;
  content: Buffer;
}

export type WireMessage =
  | { tag: 'begin'; lsn: bigint; commitLsn: bigint; commitTime: bigint; xid: number }
  | { tag: 'commit'; endLsn: bigint }
  | { tag: 'origin'; lsn: bigint; name: string }
  | { tag: 'type'; oid: number; schema: string; name: string }
  | { tag: 'truncate'; lsn: bigint; relations: number[] }
  /** From the replication protocol itself: all that committed before this position has been sent. */
  | { tag: 'keepalive'; lsn: bigint }
  | RelationMessage
  | RowMessage
  | LogicalMessage;

/** Microseconds from 1970 to 2000, where PostgreSQL starts counting. */
export const POSTGRES_EPOCH_US = 946_684_800_000_000n;

const code = (letter: string) => letter.charCodeAt(0);
const TEXT = code('t');
const NULL = code('n');
const TOAST = code('u');
const NEW = code('N');
const KEY = code('K');

const { MAX_STRING_LENGTH } = constants;

class ValueTooLongError extends Error {}

class Reader {
  readonly #page: Page;
  readonly #view: DataView;
  readonly #end: number;
  #at: number;

  constructor(page: Page, at: number, end: number) {
    this.#page = page;
    this.#view = page.view;
    this.#at = at;
    this.#end = end;
  }

  byte(): number {
    return this.#view.getUint8(this.#advance(1));
  }

  uint16(): number {
    return this.#view.getUint16(this.#advance(2));
  }

  int32(): number {
    return this.#view.getInt32(this.#advance(4));
  }

  uint32(): number {
    return this.#view.getUint32(this.#advance(4));
  }

  uint64(): bigint {
    return this.#view.getBigUint64(this.#advance(8));
  }

  string(): string {
    const { bytes } = this.#page;
    const end = bytes.indexOf(0, this.#at);
    if (end < 0) throw new RangeError('a name has no end');
    return bytes.toString('utf8', this.#advance(end + 1 - this.#at), end);
  }

  /** A copy, so that holding it does not hold the page. */
  blob(): Buffer {
    const start = this.#advance(this.uint32());
    return Buffer.from(this.#page.bytes.subarray(start, this.#at));
  }

  tuple(): Tuple {
    const starts = new Array<number>(this.uint16());
    for (let column = 0; column < starts.length; column++) {
      const kind = this.byte();
      if (kind === TEXT) {
        const length = this.uint32();
        starts[column] = this.#advance(length);
        if (length > MAX_STRING_LENGTH) throw new ValueTooLongError();
      } else if (kind === NULL) starts[column] = NO_TEXT.null;
      else if (kind === TOAST) starts[column] = NO_TEXT.unchanged;
      else throw new RangeError(`column ${column + 1} is of the unknown kind ${kind}`);
    }
    return new Tuple(this.#page, starts);
  }

  #advance(length: number): number {
    const start = this.#at;
    if (start + length > this.#end) throw new RangeError('it ends early');
    this.#at = start + length;
    return start;
  }
}

function row(tag: RowMessage['tag'], reader: Reader, lsn: bigint): RowMessage {
  const relation = reader.uint32();
  const first = reader.byte();
  const before = first === NEW ? null : reader.tuple();
  if (tag === 'update' && before) reader.byte();
  return { tag, lsn, relation, before, beforeIsKey: first === KEY, after: tag === 'delete' ? null : reader.tuple() };
}

/** The protocol leaves the name of `pg_catalog` out. */
const schemaName = (reader: Reader) => reader.string() || 'pg_catalog';

function relation(reader: Reader): RelationMessage {
  const head = { oid: reader.uint32(), schema: schemaName(reader), name: reader.string() };
  const identity = String.fromCharCode(reader.byte());
  const columns = Array.from({ length: reader.uint16() }, () => ({
    key: (reader.byte() & 1) === 1,
    name: reader.string(),
    type: reader.uint32(),
    typmod: reader.int32(),
  }));
  return { tag: 'relation', ...head, identity, columns };
}

function read(letter: string, reader: Reader, lsn: bigint): WireMessage {
  switch (letter) {
    case 'I':
      return row('insert', reader, lsn);
    case 'U':
      return row('update', reader, lsn);
    case 'D':
      return row('delete', reader, lsn);
    case 'B':
      return {
        tag: 'begin',
        lsn,
        commitLsn: reader.uint64(),
        commitTime: reader.uint64() + POSTGRES_EPOCH_US,
        xid: reader.uint32(),
      };
    case 'C':
      reader.byte();
      reader.uint64();
      return { tag: 'commit', endLsn: reader.uint64() };
    case 'R':
      return relation(reader);
    case 'Y':
      return { tag: 'type', oid: reader.uint32(), schema: schemaName(reader), name: reader.string() };
    case 'O':
      return { tag: 'origin', lsn: reader.uint64(), name: reader.string() };
    case 'T': {
      const length = reader.uint32();
      reader.byte();
      const relations: number[] = [];
      while (relations.length < length) relations.push(reader.uint32());
      return { tag: 'truncate', lsn, relations };
    }
    case 'M':
      return {
        tag: 'message',
        transactional: (reader.byte() & 1) === 1,
        lsn: reader.uint64(),
        prefix: reader.string(),
        content: reader.blob(),
      };
    default:
      throw new RangeError('its kind is unknown');
  }
}

/** Decodes the message in a range of a page, which the server sent for the WAL position `lsn`. */
export function decode(page: Page, start: number, end: number, lsn: bigint): WireMessage {
  const letter = String.fromCharCode(page.bytes[start] ?? 0);
  try {
    return read(letter, new Reader(page, start + 1, end), lsn);
  } catch (cause) {
    if (cause instanceof ValueTooLongError) {
      throw new HypertailError(
        `A value at ${formatLsn(lsn)} in the relation with the oid ${page.view.getUint32(start + 1)} is over 512 MiB as text`,
        {
          remedy:
            'No event can hold it. Exclude the table, advance the slot past it, and set postgresql.replicationslot.onloss = "continue".',
        },
      );
    }
    if (!(cause instanceof RangeError)) throw cause;
    throw new Error(`Cannot decode the pgoutput message ${JSON.stringify(letter)}: ${cause.message}`, { cause });
  }
}
