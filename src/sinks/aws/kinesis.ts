import { setTimeout as sleep } from 'node:timers/promises';
import {
  CreateStreamCommand,
  DescribeStreamCommand,
  KinesisClient,
  PutRecordsCommand,
  type PutRecordsRequestEntry,
} from '@aws-sdk/client-kinesis';
import type { Config } from '../../config/schema.ts';
import { fatal, opened, rejected } from '../shared/failures.ts';
import { envelope, textBodyWithId } from '../shared/lines.ts';
import { safeName } from '../shared/names.ts';
import { type Message, type Sink, type SinkContext, SinkError } from '../sink.ts';
import { Access, answerOf, keyGroup } from './access.ts';
import { type Entry, type IndexedEntry, OrderedWriter } from './ordered-writer.ts';

const MAX_PARTITION_KEY_LENGTH = 256;
const CALL_LIMITS = { callEntries: 500, callBytes: 4 * 1024 * 1024 };
const ALWAYS_TAKEN_BYTES = 1024 * 1024;
const MAX_POLL_MS = 1000;
const CREATION_POLLS = 120;

export class KinesisSink implements Sink {
  readonly #settings: Config['sink']['kinesis'];
  readonly #context: SinkContext;
  readonly #access: Access;
  readonly #writer = new OrderedWriter();
  readonly #bodyOf: (message: Message) => string;
  #client: KinesisClient | undefined;

  constructor(config: Config['sink'], context: SinkContext) {
    this.#settings = config.kinesis;
    this.#context = context;
    // All tables share the stream, and a flat row does not name its own.
    this.#bodyOf = config.format === 'flat' ? envelope : textBodyWithId;
    this.#access = new Access('Kinesis', config.kinesis);
    if (!config.kinesis.stream.name) throw fatal('no Kinesis stream is named', 'Set sink.kinesis.stream.name.');
  }

  async open(signal: AbortSignal): Promise<void> {
    await this.close();
    this.#client = new KinesisClient(this.#access.clientOptions());
    const { name, create } = this.#settings.stream;
    let status = await this.#status(signal);
    if (status === undefined) {
      if (!create) {
        throw fatal(
          `the Kinesis stream ${name} does not exist`,
          'Create it, or set sink.kinesis.stream.create = true.',
        );
      }
      if (this.#context.readOnly) return;
      await this.#create(signal);
    }
    for (let polls = 0; status !== 'ACTIVE' && status !== 'UPDATING'; polls++) {
      if (polls === CREATION_POLLS) {
        throw new SinkError(`the Kinesis stream ${name} is not active`, { kind: 'retry', remedy: 'Check its status.' });
      }
      await sleep(Math.min(20 * 2 ** polls, MAX_POLL_MS), undefined, { signal }).catch(() => signal.throwIfAborted());
      status = await this.#status(signal);
    }
  }

  write(batch: readonly Message[], signal: AbortSignal): Promise<void> {
    return this.#writer.write(batch, {
      limits: {
        ...CALL_LIMITS,
        entryBytes: this.#settings.maxmessagesize,
        entrySetting: 'sink.kinesis.maxmessagesize',
      },
      entryOf: (message) => this.#entryOf(message),
      call: (entries) => this.#put(entries, signal),
    });
  }

  async close(): Promise<void> {
    this.#client?.destroy();
    this.#client = undefined;
  }

  #entryOf(message: Message): Entry<PutRecordsRequestEntry> {
    const group =
      this.#settings.order === 'key' ? keyGroup(message) : safeName(message.topic, /\0/g, MAX_PARTITION_KEY_LENGTH);
    const data = Buffer.from(this.#bodyOf(message));
    return { group, bytes: data.length + Buffer.byteLength(group), request: { PartitionKey: group, Data: data } };
  }

  async #put(entries: IndexedEntry<PutRecordsRequestEntry>[], signal: AbortSignal): Promise<(SinkError | undefined)[]> {
    const StreamName = this.#settings.stream.name;
    const command = new PutRecordsCommand({ StreamName, Records: entries.map(({ request }) => request) });
    try {
      const { Records } = await this.#access.call(signal, (options) => opened(this.#client).send(command, options));
      return entries.map((_, at) => {
        const { SequenceNumber, ErrorCode = 'nothing', ErrorMessage = 'for a record' } = Records?.[at] ?? {};
        return SequenceNumber ? undefined : this.#access.answerFailure(ErrorCode, ErrorMessage, true);
      });
    } catch (error) {
      if (!/^(Validation|InvalidArgument)Exception$/.test(answerOf(error))) throw error;
      // One record that is too large fails the whole call. The answer's text may quote it.
      const [largest] = entries.toSorted((a, b) => b.bytes - a.bytes) as [IndexedEntry<unknown>];
      const message = `the Kinesis stream ${StreamName} refused a record of ${largest.bytes} bytes`;
      if (largest.bytes <= ALWAYS_TAKEN_BYTES) throw fatal(`${message}: ${answerOf(error)}`, 'Check sink.kinesis.');
      throw rejected(message, 'Raise the stream’s largest record size.', largest.index);
    }
  }

  /** Undefined when the stream does not exist. */
  async #status(signal: AbortSignal): Promise<string | undefined> {
    const command = new DescribeStreamCommand({ StreamName: this.#settings.stream.name, Limit: 1 });
    try {
      const answer = await this.#access.call(signal, (options) => opened(this.#client).send(command, options));
      return answer.StreamDescription?.StreamStatus;
    } catch (error) {
      if (answerOf(error) === 'ResourceNotFoundException') return undefined;
      throw error;
    }
  }

  async #create(signal: AbortSignal): Promise<void> {
    const { name, mode, shardcount } = this.#settings.stream;
    const command = new CreateStreamCommand({
      StreamName: name,
      StreamModeDetails: { StreamMode: mode },
      ShardCount: mode === 'PROVISIONED' ? shardcount : undefined,
    });
    try {
      await this.#access.call(signal, (options) => opened(this.#client).send(command, options));
      this.#context.log.info(`Created the Kinesis stream ${name}`);
    } catch (error) {
      if (answerOf(error) !== 'ResourceInUseException') throw error;
    }
  }
}
