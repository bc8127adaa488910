/** Decodes version 1 of https://www.postgresql.org/docs/current/protocol-logicalrep-message-formats.html */
import { HypertailError } from '../errors.ts';
import { formatLsn } from './lsn.ts';
import { type Tuple, UNCHANGED, type Value } from './tuple.ts';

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

/** Up to this size, one call into the runtime for the whole message costs less than one for each value. */
const SLICE_LIMIT_BYTES = 2048;

class Reader {
  readonly #bytes: Buffer;
  #at: number;

  constructor(bytes: Buffer, at: number) {
    this.#bytes = bytes;
    this.#at = at;
  }

  byte(): number {
    return this.#bytes[this.#advance(1)] ?? 0;
  }

  int16(): number {
    return this.#bytes.readInt16BE(this.#advance(2));
  }

  int32(): number {
    return this.#bytes.readInt32BE(this.#advance(4));
  }

  uint32(): number {
    return this.#bytes.readUInt32BE(this.#advance(4));
  }

  uint64(): bigint {
    return this.#bytes.readBigUInt64BE(this.#advance(8));
  }

  string(): string {
    const end = this.#bytes.indexOf(0, this.#at);
    if (end < 0) throw new RangeError('a name has no end');
    return this.#bytes.toString('utf8', this.#advance(end + 1 - this.#at), end);
  }

  /** A copy, because the driver reuses its buffer. */
  blob(): Buffer {
    const start = this.#advance(this.uint32());
    return Buffer.from(this.#bytes.subarray(start, this.#at));
  }

  tuple(): Tuple {
    const bytes = this.#bytes;
    const whole = bytes.length <= SLICE_LIMIT_BYTES ? bytes.toString('latin1') : null;
    const values = new Array<Value>(this.int16());
    for (let column = 0; column < values.length; column++) {
      const kind = this.byte();
      if (kind === TEXT) {
        const start = this.#advance(this.uint32());
        const end = this.#at;
        values[column] =
          whole !== null && isAscii(bytes, start, end) ? whole.slice(start, end) : bytes.toString('utf8', start, end);
      } else if (kind === NULL) values[column] = null;
      else if (kind === TOAST) values[column] = UNCHANGED;
      else throw new RangeError(`column ${column + 1} is of the unknown kind ${kind}`);
    }
    return values;
  }

  #advance(length: number): number {
    const start = this.#at;
    this.#at += length;
    if (this.#at > this.#bytes.length) throw new RangeError('it ends early');
    return start;
  }
}

function isAscii(bytes: Buffer, start: number, end: number): boolean {
  let bits = 0;
  for (let at = start; at < end; at++) bits |= bytes[at] ?? 0;
  return bits < 0x80;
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
  const columns = Array.from({ length: reader.int16() }, () => ({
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

/** Decodes the message at `start`, which the server sent for the WAL position `lsn`. */
export function decode(bytes: Buffer, lsn: bigint, start = 0): WireMessage {
  const letter = String.fromCharCode(bytes[start] ?? 0);
  try {
    return read(letter, new Reader(bytes, start + 1), lsn);
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code === 'ERR_STRING_TOO_LONG') {
      throw new HypertailError(
        `A value at ${formatLsn(lsn)} in the relation with the oid ${bytes.readUInt32BE(start + 1)} is over 512 MiB as text`,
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
