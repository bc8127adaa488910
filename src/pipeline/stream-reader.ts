import type { StreamProcessor } from '../capture/stream/processor.ts';
import type { Pending } from '../change/output.ts';
import type { WireMessage } from '../postgres/pgoutput.ts';
import type { Replication } from '../postgres/replication.ts';
import { Latch, within } from '../waiting.ts';

/** Passes the stream's messages on until it is told to end, or until a given position. */
export class StreamReader {
  readonly #replication: Replication;
  readonly #processor: StreamProcessor;
  readonly #until: bigint | null;
  readonly #ended = new Latch();
  #endsAfterTransaction = false;

  constructor(replication: Replication, processor: StreamProcessor, until: bigint | null) {
    this.#replication = replication;
    this.#processor = processor;
    this.#until = until;
  }

  /** Resolves when it has ended between two transactions. */
  read(): Promise<void> {
    this.#replication.consume((message) => this.#handle(message));
    return this.#ended.opened;
  }

  /** Gives an open transaction this long to finish. */
  async end(graceMs: number): Promise<void> {
    this.#endsAfterTransaction = true;
    if (this.#processor.transaction && graceMs > 0) await within(graceMs, this.#ended.opened);
    this.#replication.pause();
  }

  #handle(message: WireMessage): Pending {
    const until = this.#until;
    if (this.#processor.transaction) return this.#processor.handle(message);
    const next = message.tag === 'begin' ? message.commitLsn : 'lsn' in message ? message.lsn : 0n;
    if (until !== null && next >= until)
      return this.#endAfter(this.#processor.handle({ tag: 'keepalive', lsn: until }));
    return this.#endsAfterTransaction ? this.#endAfter(undefined) : this.#processor.handle(message);
  }

  async #endAfter(pending: Pending): Promise<void> {
    this.#replication.pause();
    await pending;
    this.#ended.open();
  }
}
