import type { Config } from '../../config/schema.ts';
import { attributesOf } from '../shared/bodies.ts';
import { bounded } from '../shared/bounded.ts';
import { connectionFailure, opened, tooLarge, withDelivered } from '../shared/failures.ts';
import { envelope, textBody } from '../shared/lines.ts';
import type { Message, Sink } from '../sink.ts';
import { failureOf } from './answers.ts';
import { type HttpSettings, Receiver } from './receiver.ts';

/** Posts one request at a time, which is what keeps the order. */
export class HttpSink implements Sink {
  readonly #settings: HttpSettings;
  #receiver: Receiver | undefined;

  constructor(config: Config['sink']) {
    this.#settings = config.http;
  }

  async open(signal: AbortSignal): Promise<void> {
    await this.close();
    this.#receiver = new Receiver(this.#settings);
    await this.#guarded(signal, (receiver) => receiver.probe());
  }

  async write(batch: readonly Message[], signal: AbortSignal): Promise<void> {
    let delivered = 0;
    let most = this.#settings.batch.size;
    try {
      while (delivered < batch.length) {
        const { body, headers, count } = this.#request(batch, delivered, most);
        const failure = failureOf(await this.#guarded(signal, (receiver) => receiver.post(body, headers)), delivered);
        if (!failure) delivered += count;
        // The fault may lie with the array's size or with one event in it.
        else if (failure.kind === 'rejected' && count > 1) most = count >> 1;
        else throw failure;
      }
    } catch (error) {
      throw withDelivered(error, delivered);
    }
  }

  async close(): Promise<void> {
    const receiver = this.#receiver;
    this.#receiver = undefined;
    await receiver?.close();
  }

  #request(batch: readonly Message[], start: number, most: number) {
    const { maxmessagesize, batch: limits } = this.#settings;
    const isArray = limits.size > 1;
    const bodies: string[] = [];
    let total = '['.length;
    for (const message of batch.slice(start, start + most)) {
      const body = isArray ? envelope(message) : textBody(message);
      const bytes = Buffer.byteLength(body);
      total += bytes + ','.length;
      if (bodies.length > 0 && (bytes > maxmessagesize || total > limits.maxbytes)) break;
      if (bytes > maxmessagesize) throw tooLarge(bytes, maxmessagesize, 'sink.http.maxmessagesize', start);
      bodies.push(body);
    }
    if (isArray) return { body: `[${bodies.join(',')}]`, headers: {}, count: bodies.length };
    return { body: bodies[0] as string, headers: attributesOf(batch[start] as Message), count: 1 };
  }

  async #guarded<T>(signal: AbortSignal, step: (receiver: Receiver) => Promise<T>): Promise<T> {
    try {
      signal.throwIfAborted();
      return await bounded(step(opened(this.#receiver)), signal, this.#settings.timeout * 1000);
    } catch (error) {
      await this.close();
      throw signal.aborted ? signal.reason : connectionFailure('the HTTP receiver', 'sink.http', error);
    }
  }
}
