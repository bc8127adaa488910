import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../../config/schema.ts';
import { explain, HypertailError } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import { withStrings } from '../../sinks/shared/bodies.ts';
import { type Outgoing, type Sink, SinkError } from '../../sinks/sink.ts';
import { backoffMs } from '../../waiting.ts';
import { deadLetters, describeMessage, stopAt, type Undeliverable } from './dead-letter.ts';

const REMIND_EVERY_MS = 60_000;

/** Writes batches to the sink: it retries, reconnects and sends dead letters. */
export class Delivery {
  readonly exactlyOnce: boolean;
  readonly counts = { available: true, delivered: 0, errors: 0, deadLetters: 0 };
  onLatency: (seconds: number) => void = () => {};
  readonly #sink: Sink<Outgoing>;
  readonly #deadLetterTopic: string;
  readonly #log: Logger;
  #isOpen = false;
  #remindAtMs = 0;
  #attemptFromMs: number | null = null;
  /** Under exactly-once: the position that the sink is known to hold. */
  #position: string | null = null;

  constructor(sink: Sink<Outgoing>, config: Config['sink'], log: Logger) {
    this.#sink = sink;
    this.exactlyOnce = config.delivery === 'exactly_once';
    this.#deadLetterTopic = config.deadletter.topic;
    this.#log = log;
  }

  /** For how long the sink has left one call unanswered. */
  get silentMs(): number {
    return this.#attemptFromMs === null ? 0 : performance.now() - this.#attemptFromMs;
  }

  async open(signal: AbortSignal): Promise<void> {
    await this.#sink.open(signal);
    this.#isOpen = true;
  }

  async close(): Promise<void> {
    this.#isOpen = false;
    await this.#sink.close();
  }

  async resume(signal: AbortSignal): Promise<string | null> {
    if (!this.exactlyOnce) return null;
    await this.retry(signal, async () => {
      if (!this.#isOpen) await this.open(signal);
      this.#position = (await this.#sink.resume?.(signal)) ?? null;
    });
    return this.#position;
  }

  /** Resolves when the sink holds the batch. `onDurable` is called with the size of each part that it holds. */
  async deliver(batch: readonly Outgoing[], signal: AbortSignal, onDurable: (count: number) => void): Promise<void> {
    let rest = batch;
    const advance = (count: number) => {
      this.#position = rest[count - 1]?.position ?? this.#position;
      rest = count === rest.length ? [] : rest.slice(count);
      if (count > 0) onDurable(count);
    };
    while (rest.length > 0) {
      const refusal = await this.#write(() => rest, advance, signal);
      if (!refusal) return;
      const refused = rest[refusal.index - refusal.delivered];
      if (!refused) throw refusal;
      const before = rest.indexOf(refused);
      if (before > 0) await this.deliver(rest.slice(0, before), signal, advance);
      await this.#deadLetter(refused, refusal, signal);
      advance(1);
    }
  }

  /** The dead letters for an event. Throws when there is no topic for them. */
  lettersFor(event: Undeliverable): Outgoing[] {
    if (!this.#deadLetterTopic) throw stopAt(event);
    this.counts.deadLetters++;
    this.#log.warn(`The event ${event.id} of ${event.table} goes to ${this.#deadLetterTopic}: ${event.cause.message}`);
    return deadLetters(event, this.#deadLetterTopic);
  }

  /** Repeats `attempt` for as long as it fails in a way that is retryable. */
  async retry(signal: AbortSignal, attempt: () => Promise<void>): Promise<void> {
    for (let failures = 1; ; failures++) {
      try {
        this.#attemptFromMs = performance.now();
        await attempt();
        if (!this.counts.available) this.#log.info('The sink is available again');
        this.counts.available = true;
        return;
      } catch (error) {
        this.#attemptFromMs = null;
        const waitMs = await this.#failed(error, signal);
        await sleep(Math.max(waitMs, backoffMs(failures)), undefined, { signal });
      } finally {
        this.#attemptFromMs = null;
      }
    }
  }

  /** Rethrows an error that is not retryable. Resolves to the least time to wait. */
  async #failed(error: unknown, signal: AbortSignal): Promise<number> {
    const ofSink = error instanceof SinkError;
    if (signal.aborted || (ofSink && error.kind === 'retry')) await this.close();
    signal.throwIfAborted();
    this.counts.errors++;
    if (!(error instanceof HypertailError && error.retryable) || error instanceof Superseded) throw error;
    if (this.counts.available || performance.now() > this.#remindAtMs) {
      this.#log.warn(`Cannot deliver, and will keep trying: ${explain(error)}`);
      this.#remindAtMs = performance.now() + REMIND_EVERY_MS;
    }
    this.counts.available = false;
    return ofSink ? error.retryAfterMs : 0;
  }

  /** Writes what `rest` gives until all is durable, or resolves to the sink's refusal of one message. */
  async #write(rest: () => readonly Outgoing[], advance: (count: number) => void, signal: AbortSignal) {
    const durable = (count: number) => {
      this.counts.delivered += count;
      advance(count);
    };
    let refusal = null as SinkError | null;
    await this.retry(signal, async () => {
      if (!this.#isOpen) durable(await this.#reopen(rest(), signal));
      const batch = rest();
      const fromMs = performance.now();
      try {
        if (batch.length > 0) await this.#sink.write(batch, signal);
        this.onLatency((performance.now() - fromMs) / 1000);
        durable(batch.length);
      } catch (error) {
        if (error instanceof SinkError) durable(error.delivered);
        if (!(error instanceof SinkError && error.kind === 'rejected')) throw error;
        this.counts.errors++;
        refusal = error;
      }
    });
    return refusal;
  }

  /** Resolves to how many of the batch the sink turns out to hold already. */
  async #reopen(batch: readonly Outgoing[], signal: AbortSignal): Promise<number> {
    await this.open(signal);
    if (!this.exactlyOnce) return 0;
    const stored = (await this.#sink.resume?.(signal)) ?? null;
    const held = batch.findIndex(({ position }) => position === stored) + 1;
    if (held === 0 && stored !== null && stored !== this.#position) throw new Superseded();
    return held;
  }

  async #deadLetter(message: Outgoing, cause: SinkError, signal: AbortSignal): Promise<void> {
    const { id, table, position } = message;
    if (message.topic === this.#deadLetterTopic) throw deadLetterRefused(id, cause);
    let letters = this.lettersFor({ id, table, cause, text: describeMessage(withStrings(message)) });
    // Only the last part completes the event, so a crash between the parts repeats them.
    const partial = (index: number) => `${this.#position?.split('~')[0] ?? ''}~${id}:dead${index}`;
    if (position)
      letters = letters.map((letter, index) => ({
        ...letter,
        position: letters[index + 1] ? partial(index) : position,
      }));
    const advance = (count: number) => {
      this.#position = letters[count - 1]?.position ?? this.#position;
      letters = letters.slice(count);
    };
    const refusal = await this.#write(() => letters, advance, signal);
    if (refusal) throw deadLetterRefused(id, refusal);
  }
}

class Superseded extends HypertailError {
  constructor() {
    super('The sink holds a position that this instance did not write', {
      remedy: 'Hypertail reconnects, and goes on from there if it still gets the slot.',
      retryable: true,
    });
  }
}

const deadLetterRefused = (id: string, cause: SinkError) =>
  new HypertailError(`The dead letter for the event ${id} cannot be delivered either: ${cause.message}`, {
    remedy: 'Let sink.deadletter.topic take messages of 128 KB.',
    cause,
  });
