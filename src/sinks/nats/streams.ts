import { ErrorCode, type JetStreamManager, NatsError, nanos, type StreamInfo, type StreamUpdateConfig } from 'nats';
import { messageOf } from '../../errors.ts';
import { codeOf, fatal } from '../shared/failures.ts';
import { digest, safeName } from '../shared/names.ts';
import type { SinkContext } from '../sink.ts';
import { subjectOf } from './frames.ts';
import type { Link } from './link.ts';
import type { NatsSettings } from './options.ts';
import { ATOMIC_BATCHES_FROM, canAllowAtomic, type Ordering, orderingFor } from './ordering.ts';

/** JetStream's error codes. */
export const API_ERROR = {
  noMessage: 10037,
  notEnabledForAccount: 10039,
  messageTooLarge: 10054,
  streamNotFound: 10059,
  wrongLastId: 10070,
  wrongLastSequence: 10071,
  headersTooLarge: 10097,
  duplicateInProcess: 10158,
  wrongLastSequenceInProcess: 10164,
  atomicDisabled: 10174,
  batchTooLarge: 10199,
} as const;

export const apiErrorOf = (error: unknown) => (error instanceof NatsError ? error.api_error?.err_code : undefined);

/** Whether JetStream turned a request down, as opposed to being unavailable. */
const isRefusal = (error: unknown) =>
  apiErrorOf(error) !== undefined && codeOf(error) !== ErrorCode.JetStreamNotEnabled;

/** What the message ids of this stream of events hold, and no others. */
export const idMark = (streamId: string) => `@${digest(streamId, 10)}.`;

export interface Stream {
  name: string;
  ordering: Ordering;
  /** Whether it is in a cluster, where its replicas and its leader's version can change under a connection. */
  isClustered: boolean;
}

/** Where the messages of one topic go. */
export interface Route {
  subject: string;
  stream: Stream;
  /** Appended to an event id, which another instance or the event's dead letter may have too, to make a message id. */
  scope: string;
}

/** Finds the stream that stores each subject, and makes one when configured to. */
export class Streams {
  readonly #link: Link;
  readonly #manager: JetStreamManager;
  readonly #settings: NatsSettings;
  readonly #context: SinkContext;
  readonly #routes = new Map<string, Route>();
  readonly #streams = new Map<string, Stream>();
  /** Stands for every stream when the user may publish but not ask about streams. */
  #unseen: Stream | undefined;

  constructor(link: Link, manager: JetStreamManager, settings: NatsSettings, context: SinkContext) {
    this.#link = link;
    this.#manager = manager;
    this.#settings = settings;
    this.#context = context;
  }

  /** Proves that events have somewhere to go. */
  async verify({ mustBeVisible }: { mustBeVisible: boolean }): Promise<void> {
    const subjects = `${subjectOf(this.#context.topicPrefix)}.>`;
    try {
      if (this.#context.readOnly && this.#settings.stream.create) await this.#find(subjects);
      else await this.#streamFor(subjects);
    } catch (error) {
      if (codeOf(error) === ErrorCode.PermissionsViolation && !mustBeVisible && !this.#settings.stream.create) {
        this.#unseen = this.#describe('', null);
        const slowly = this.#unseen.ordering === 'serial' ? ', and events go one at a time, which is slow' : '';
        this.#context.log.warn(
          `The NATS user may not look up streams, so a missing one shows only when publishing${slowly}`,
        );
      } else if (this.#lacksJetStream(error)) {
        throw fatal('JetStream is not enabled for this NATS user', 'Enable it, or set sink.nats.mode = "core".', error);
      } else throw error;
    }
  }

  known(topic: string): Route | undefined {
    return this.#routes.get(topic);
  }

  async learn(topic: string): Promise<Route> {
    const subject = subjectOf(topic);
    const stream = this.#unseen ?? (await this.#streamFor(subject));
    const route = { subject, stream, scope: `${idMark(this.#context.streamId)}${digest(topic, 8)}` };
    this.#routes.set(topic, route);
    return route;
  }

  /** Chooses the stream's ordering again, if it can have changed. */
  async refresh(stream: Stream): Promise<void> {
    if (stream.isClustered) Object.assign(stream, await this.#inspect(stream.name, stream.ordering));
  }

  /** Null when the stream does not exist. */
  async info(name: string): Promise<StreamInfo | null> {
    try {
      return await this.#link.answer(this.#manager.streams.info(name));
    } catch (error) {
      if (apiErrorOf(error) === API_ERROR.streamNotFound) return null;
      throw error;
    }
  }

  /** Nobody answers either while a cluster starts up, but then the server says that it has JetStream. */
  #lacksJetStream(error: unknown): boolean {
    if (apiErrorOf(error) === API_ERROR.notEnabledForAccount) return true;
    return codeOf(error) === ErrorCode.NoResponders && !this.#link.server.jetstream;
  }

  async #find(subject: string): Promise<string | undefined> {
    return (await this.#link.answer(this.#manager.streams.names(subject).next()))[0];
  }

  async #streamFor(subject: string): Promise<Stream> {
    const name = (await this.#find(subject)) ?? (await this.#provide(subject));
    const stream = this.#streams.get(name) ?? (await this.#inspect(name));
    this.#streams.set(name, stream);
    return stream;
  }

  #describe(name: string, info: StreamInfo | null): Stream {
    return { name, ordering: orderingFor(info, this.#link.server), isClustered: Boolean(info?.cluster?.name) };
  }

  /** When a stream turns out to be serial, allows atomic batches if it is Hypertail's own, and otherwise warns. */
  async #inspect(name: string, before?: Ordering): Promise<Stream> {
    const info = await this.info(name);
    if (!info) throw new Error(`the stream ${name} is gone`);
    const stream = this.#describe(name, info);
    if (stream.ordering !== 'serial' || before === 'serial') return stream;
    let reason = 'it does not allow atomic batches';
    if (this.#settings.stream.create && name === this.#ownName && canAllowAtomic(info)) {
      if (this.#context.readOnly) return stream;
      try {
        const change = { allow_atomic: true } as Partial<StreamUpdateConfig>;
        return this.#describe(name, await this.#link.answer(this.#manager.streams.update(name, change)));
      } catch (error) {
        if (!isRefusal(error) && codeOf(error) !== ErrorCode.PermissionsViolation) throw error;
        reason = `allowing atomic batches failed: ${messageOf(error)}`;
      }
    }
    this.#context.log.warn(
      `Events go to the replicated stream ${name} one at a time, which is slow, because ${reason}. ` +
        `Set allow_atomic in the stream’s configuration, which needs NATS ${ATOMIC_BATCHES_FROM} or later`,
    );
    return stream;
  }

  /** The name of the stream that `stream.create` makes. */
  get #ownName(): string {
    return this.#settings.stream.name || safeName(this.#context.topicPrefix, /[^\w-]/g, 128);
  }

  /** Creates the configured stream, or adds a subject outside the prefix to it, such as the dead letters'. */
  async #provide(subject: string): Promise<string> {
    const { create, replicas, maxage } = this.#settings.stream;
    if (!create) {
      throw fatal(`no JetStream stream stores ${subject}`, 'Create one, or set sink.nats.stream.create = true.');
    }
    const name = this.#ownName;
    const { streams } = this.#manager;
    try {
      const existing = await this.info(name);
      await this.#link.answer(
        existing
          ? streams.update(name, { subjects: [...(existing.config.subjects ?? []), subject] })
          : streams.add({ name, subjects: [subject], num_replicas: replicas, max_age: nanos(maxage * 1000) }),
      );
    } catch (error) {
      if (!isRefusal(error)) throw error;
      throw fatal(`cannot set up the stream ${name}: ${messageOf(error)}`, 'Check sink.nats.stream.', error);
    }
    return name;
  }
}
