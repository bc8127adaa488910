import { isIP } from 'node:net';
import { Redis, type RedisOptions } from 'ioredis';
import type { Config } from '../../config/schema.ts';
import { type HypertailError, messageOf } from '../../errors.ts';
import { bounded } from '../shared/bounded.ts';
import { connectionFailure, fatal, fenced } from '../shared/failures.ts';
import { parseAddress } from '../shared/settings.ts';
import { tlsOptions, wantsTls } from '../shared/tls.ts';
import { SinkError } from '../sink.ts';

export type RedisSettings = Config['sink']['redis'];

const DEFAULT_PORT = 6379;
const DEFAULT_TIMEOUT_SECONDS = 5;

/** Answers that waiting does not change. Redis has no codes for some of them. */
const REMEDIES: [RegExp, string][] = [
  [/^(WRONGPASS|NOAUTH|ERR invalid password)/, 'Check sink.redis.username and sink.redis.password.'],
  [
    /NOPERM|ACL failure|user executing the script/,
    'Allow the user EVAL, TIME and XADD on the topics, and for exactly-once HGET and HSET on hypertail:*.',
  ],
  [/WRONGTYPE/, 'Delete or rename that key, or choose another topic.prefix.'],
  [/DB index is out of range/, 'Check sink.redis.database.'],
  [/^(MOVED|CROSSSLOT)|cluster mode/, 'Use a Redis that is not in cluster mode.'],
  [/^DENIED/, 'Give Redis a password, or turn its protected mode off.'],
];

/** `subject` says what an error answer was about. */
export function redisFailure(error: unknown, subject = 'the request'): HypertailError {
  const isAnswer = typeof error === 'string' || (error instanceof Error && error.name === 'ReplyError');
  if (!isAnswer) return connectionFailure('Redis', 'sink.redis', error);
  const answer = messageOf(error);
  if (answer.startsWith('FENCED')) return fenced('Redis');
  const message = `Redis refused ${subject}: ${answer}`;
  const remedy = REMEDIES.find(([pattern]) => pattern.test(answer))?.[1];
  if (remedy) return fatal(message, remedy);
  return new SinkError(message, { kind: 'retry', remedy: 'Check that it is the primary and has room.' });
}

function endpoint({ network, address, tls }: RedisSettings): RedisOptions {
  const place = network === 'unix' ? { path: address } : parseAddress(address, DEFAULT_PORT, 'sink.redis.address');
  if (!wantsTls(tls)) return place;
  const servername = 'host' in place && !isIP(place.host) ? place.host : undefined;
  return { ...place, tls: { servername, ...tlsOptions(tls, 'sink.redis') } };
}

const limitMs = (seconds: number, fallback: number) =>
  seconds < 0 ? Number.POSITIVE_INFINITY : seconds * 1000 || fallback;

/** One connection, which never reconnects: the client would send commands again without the sink knowing. */
export class Connection {
  readonly #client: Redis;
  readonly #dialMs: number;
  readonly #answerMs: number;
  /** The client rejects with "Connection is closed", and tells the cause only in an event. */
  #cause: unknown;
  /** The server's clock less ours, never overestimated. */
  #clockOffsetMs = 0;

  constructor(settings: RedisSettings) {
    const { username, password, database, timeouts } = settings;
    const readMs = limitMs(timeouts.read, DEFAULT_TIMEOUT_SECONDS * 1000);
    this.#dialMs = limitMs(timeouts.dial, DEFAULT_TIMEOUT_SECONDS * 1000);
    this.#answerMs = readMs + limitMs(timeouts.write, readMs);
    this.#client = new Redis({
      ...endpoint(settings),
      username: username || undefined,
      password: password || undefined,
      db: database,
      connectionName: 'hypertail',
      protocol: 2,
      maintNotifications: 'disabled',
      lazyConnect: true,
      connectTimeout: 0,
      retryStrategy: null,
      enableOfflineQueue: false,
      enableReadyCheck: false,
      disableClientInfo: true,
    });
    this.#client.on('error', (error) => {
      this.#cause ??= error;
    });
  }

  async connect(signal: AbortSignal): Promise<void> {
    await this.#wait(this.#client.connect(), signal, this.#dialMs);
    // The client carries on in database 0 when the configured one is refused.
    if (this.#cause) throw this.#cause;
    const clock = this.#client.eval("return redis.call('TIME')", 0) as Promise<[string, string]>;
    const [seconds, microseconds] = await this.#wait(clock, signal);
    this.#clockOffsetMs = Number(seconds) * 1000 + Number(microseconds) / 1000 - performance.now();
  }

  /** One of the server's settings; undefined where the user may not ask. */
  async setting(name: string, signal: AbortSignal): Promise<string | undefined> {
    const asked = this.#client.config('GET', name).catch(() => []) as Promise<string[]>;
    return (await this.#wait(asked, signal))[1];
  }

  /** Runs one of scripts.ts, and gives its answer without the time. */
  async run(script: string, keys: string[], args: (string | Buffer)[], signal: AbortSignal): Promise<unknown[]> {
    const deadline = Math.floor(performance.now() + this.#clockOffsetMs + this.#answerMs);
    const all = [script, keys.length, ...keys, Number.isFinite(deadline) ? deadline : 0].concat(args as string[]);
    const [now, ...answer] = (await this.#wait(this.#client.call('eval', all), signal)) as [number, ...unknown[]];
    this.#clockOffsetMs = now - performance.now();
    return answer;
  }

  close(): void {
    this.#client.disconnect();
    // Disconnecting alone would wait for a silent server to take what is buffered.
    this.#client.stream?.destroy();
  }

  #wait<T>(work: Promise<T>, signal: AbortSignal, timeoutMs = this.#answerMs): Promise<T> {
    const explained = work.catch((error: unknown) => Promise.reject(this.#cause ?? error));
    return bounded(explained, signal, timeoutMs);
  }
}
