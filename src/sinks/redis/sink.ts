import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../../config/schema.ts';
import { asBuffer, byteLength, lastOf } from '../shared/bodies.ts';
import { opened, tooLarge, withDelivered } from '../shared/failures.ts';
import { decodeStored, encodeStored, positionOf } from '../shared/stored.ts';
import type { Message, Sink, SinkContext, SinkTraits } from '../sink.ts';
import { Connection, type RedisSettings, redisFailure } from './connection.ts';
import { APPEND, TAKE_OVER } from './scripts.ts';

/** Redis serves nobody else while a script runs. */
const MAX_CALL_ENTRIES = 1000;
const MAX_CALL_BYTES = 512 * 1024;

const field = (part: Message['value']) => (part instanceof Uint8Array ? asBuffer(part) : (part ?? 'null'));
const headersField = lastOf((headers: Message['headers']) => (headers ? JSON.stringify(headers) : ''));

/** Adds each message to the stream that its topic names. */
export class RedisSink implements Sink {
  static readonly traits: SinkTraits = { batchBytes: 2 ** 19 };
  readonly #settings: RedisSettings;
  readonly #context: SinkContext;
  readonly #exactlyOnce: boolean;
  readonly #positionKey: string;
  #connection: Connection | undefined;
  /** Names the last `resume` as the position's owner. */
  #token: string | undefined;
  /** The server drops the connection over a longer argument. */
  #maxBulkBytes = Number.POSITIVE_INFINITY;
  #hasWarned = false;

  constructor(config: Config['sink'], context: SinkContext) {
    this.#settings = config.redis;
    this.#context = context;
    this.#exactlyOnce = config.delivery === 'exactly_once';
    this.#positionKey = `hypertail:position:${context.streamId}`;
  }

  async open(signal: AbortSignal): Promise<void> {
    const { maxattempts, backoff } = this.#settings.retries;
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#connect(signal);
      } catch (error) {
        if (signal.aborted || attempt >= maxattempts || !redisFailure(error).retryable) throw error;
      }
      const pauseMs = Math.max(0, Math.min(backoff.min * 2 ** Math.min(attempt, 30), backoff.max));
      await sleep(pauseMs, undefined, { signal }).catch(() => signal.throwIfAborted());
    }
  }

  resume(signal: AbortSignal): Promise<string | null> {
    return this.#guarded(signal, async (connection) => {
      this.#token = randomUUID();
      const [state] = await connection.run(TAKE_OVER, [this.#positionKey], [this.#token], signal);
      return state ? decodeStored(String(state), `the Redis key ${this.#positionKey}`).position : null;
    });
  }

  async write(batch: readonly Message[], signal: AbortSignal): Promise<void> {
    let delivered = 0;
    try {
      while (delivered < batch.length) {
        const messages = this.#nextCall(batch, delivered);
        const [added, refusal] = await this.#guarded(signal, (link) => this.#append(link, messages, signal));
        delivered += added;
        if (refusal) throw redisFailure(refusal, `an entry for ${batch[delivered]?.topic}`);
      }
    } catch (error) {
      throw withDelivered(error, delivered);
    }
  }

  async close(): Promise<void> {
    this.#connection?.close();
    this.#connection = this.#token = undefined;
  }

  async #connect(signal: AbortSignal): Promise<void> {
    await this.close();
    this.#connection = new Connection(this.#settings);
    await this.#guarded(signal, async (connection) => {
      await connection.connect(signal);
      const names = ['appendonly', 'appendfsync', 'proto-max-bulk-len'];
      const [appendonly, appendfsync, bulk] = await Promise.all(names.map((name) => connection.setting(name, signal)));
      this.#maxBulkBytes = Number(bulk ?? Number.POSITIVE_INFINITY);
      if (this.#hasWarned || !appendonly || (appendonly === 'yes' && appendfsync === 'always')) return;
      this.#hasWarned = true;
      this.#context.log.warn(
        'Redis answers before it has written to disk, so its crash can lose events. ' +
          'Set appendonly yes and appendfsync always there',
      );
    });
  }

  #nextCall(batch: readonly Message[], start: number): Message[] {
    const limit = Math.min(this.#settings.maxmessagesize, this.#maxBulkBytes);
    const setting = limit === this.#maxBulkBytes ? 'proto-max-bulk-len on the server' : 'sink.redis.maxmessagesize';
    const last = Math.min(batch.length, start + MAX_CALL_ENTRIES);
    let end = start;
    for (let total = 0; end < last && total < MAX_CALL_BYTES; end++) {
      const { key, value } = batch[end] as Message;
      const bytes = byteLength(key) + byteLength(value);
      if (bytes > limit && end === start) throw tooLarge(bytes, limit, setting, start);
      if (bytes > limit) break;
      total += bytes;
    }
    return batch.slice(start, end);
  }

  #append(connection: Connection, messages: Message[], signal: AbortSignal) {
    const streams = new Map<string, string>();
    const args: (string | Buffer)[] = [this.#exactlyOnce ? opened(this.#token) : '', String(this.#settings.maxlen)];
    for (const message of messages) {
      const { topic, key, value, id, headers } = message;
      const stream = streams.get(topic) ?? String(streams.size + 1);
      streams.set(topic, stream);
      const state = this.#exactlyOnce ? encodeStored({ position: positionOf(message) }) : '';
      args.push(stream, field(key), field(value), id, headersField(headers), state);
    }
    const keys = [...streams.keys(), ...(this.#exactlyOnce ? [this.#positionKey] : [])];
    return connection.run(APPEND, keys, args, signal) as Promise<[added: number, refusal?: string]>;
  }

  async #guarded<T>(signal: AbortSignal, step: (connection: Connection) => Promise<T>): Promise<T> {
    try {
      signal.throwIfAborted();
      return await step(opened(this.#connection));
    } catch (error) {
      await this.close();
      throw signal.aborted ? signal.reason : redisFailure(error);
    }
  }
}
