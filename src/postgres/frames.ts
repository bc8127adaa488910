/** Splits what the server sends into messages: https://www.postgresql.org/docs/current/protocol-overview.html */
import type pg from 'pg';
import { Page } from '../bytes/page.ts';

/** A message's kind, and a length that counts itself. */
const HEADER_BYTES = 5;

/** Takes a message's body. The page is never written to again. */
export type TakeBody = (page: Page, start: number, end: number) => void;

/** Passes the bodies of one kind of message to `take`, and all other messages to `pass`, whole and in order. */
export class Splitter {
  readonly #kind: number;
  readonly #take: TakeBody;
  readonly #pass: (message: Buffer) => void;
  /** A message that has begun, with room for its header until that is whole, and then for all of it. */
  #begun: Buffer | null = null;
  #filled = 0;

  constructor(kind: number, take: TakeBody, pass: (message: Buffer) => void) {
    this.#kind = kind;
    this.#take = take;
    this.#pass = pass;
  }

  /** What has come of a message that is not whole yet. */
  get rest(): Buffer | undefined {
    return this.#begun?.subarray(0, this.#filled);
  }

  push(bytes: Buffer): void {
    const page = new Page(bytes);
    let at = this.#begun ? this.#gather(bytes, 0) : 0;
    while (at + HEADER_BYTES <= bytes.length) {
      const end = at + sizeOf(page.view.getInt32(at + 1));
      if (end > bytes.length) break;
      this.#hand(page, at, end);
      at = end;
    }
    if (at < bytes.length) this.#gather(bytes, at);
  }

  /** Adds to the message that has begun, or begins one. Returns where it ends in `bytes`, or else where they do. */
  #gather(bytes: Buffer, start: number): number {
    const begun = this.#begun ?? Buffer.allocUnsafe(HEADER_BYTES);
    const copied = bytes.copy(begun, this.#filled, start);
    this.#begun = begun;
    this.#filled += copied;
    if (this.#filled < begun.length) return bytes.length;
    const size = sizeOf(begun.readInt32BE(1));
    if (size > begun.length) {
      this.#begun = Buffer.allocUnsafe(size);
      begun.copy(this.#begun);
      return this.#gather(bytes, start + copied);
    }
    this.#begun = null;
    this.#filled = 0;
    this.#hand(new Page(begun), 0, size);
    return start + copied;
  }

  #hand(page: Page, start: number, end: number): void {
    if (page.bytes[start] === this.#kind) this.#take(page, start + HEADER_BYTES, end);
    else this.#pass(page.bytes.subarray(start, end));
  }
}

function sizeOf(length: number): number {
  if (length < HEADER_BYTES - 1) throw new RangeError('PostgreSQL sent a message with an impossible length');
  return length + 1;
}

/**
 * Takes one kind of message from an idle client before the driver sees it, until the returned function is called.
 * The driver would make a buffer, an object and two events of each, and then write over its bytes.
 */
export function divert(client: pg.Client, kind: number, take: TakeBody): () => void {
  const { stream } = client.connection;
  const [driver] = stream.listeners('data') as [(bytes: Buffer) => void];
  const splitter = new Splitter(kind, take, driver);
  const split = (bytes: Buffer) => {
    try {
      splitter.push(bytes);
    } catch (error) {
      stream.destroy(error as Error);
    }
  };
  stream.on('data', split).off('data', driver);
  return () => {
    stream.on('data', driver).off('data', split);
    if (splitter.rest) driver(splitter.rest);
  };
}
