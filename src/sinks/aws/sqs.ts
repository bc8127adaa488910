import { randomUUID } from 'node:crypto';
import {
  type BatchResultErrorEntry,
  GetQueueAttributesCommand,
  type MessageAttributeValue,
  SendMessageBatchCommand,
  type SendMessageBatchRequestEntry,
  SQSClient,
} from '@aws-sdk/client-sqs';
import type { Config } from '../../config/schema.ts';
import { attributesOf, escapeInJson } from '../shared/bodies.ts';
import { fatal, opened, rejected } from '../shared/failures.ts';
import { textBody } from '../shared/lines.ts';
import { digest, safeName } from '../shared/names.ts';
import { parseUrl } from '../shared/settings.ts';
import type { Message, Sink, SinkContext, SinkError } from '../sink.ts';
import { Access, answerOf, keyGroup } from './access.ts';
import { type Entry, type IndexedEntry, OrderedWriter } from './ordered-writer.ts';

type Request = Omit<SendMessageBatchRequestEntry, 'Id'>;

const MAX_GROUP_LENGTH = 128;
const MAX_MESSAGE_BYTES = 1024 * 1024;
/** A larger message goes in a call of its own. */
const CALL_LIMITS = { callEntries: 10, callBytes: 256 * 1024 };
/** The only characters that JSON may hold and SQS does not take. */
const NOT_IN_XML = /[\ufffe\uffff]/g;
const REFUSAL = /InvalidMessageContents|InvalidParameterValue|TooLong/;

export class SqsSink implements Sink {
  readonly #settings: Config['sink']['sqs'];
  readonly #context: SinkContext;
  readonly #access: Access;
  readonly #writer = new OrderedWriter();
  /**
   * Keeps deduplication to this process's retries. If the start of a replay had left the queue's five-minute window
   * and the rest had not, only the start would come again, and a key would end on an old value.
   */
  readonly #salt = randomUUID();
  #client: SQSClient | undefined;
  #maxMessageBytes = MAX_MESSAGE_BYTES;

  constructor(config: Config['sink'], context: SinkContext) {
    this.#settings = config.sqs;
    this.#context = context;
    this.#access = new Access('SQS', config.sqs);
    if (!parseUrl(config.sqs.queue.url, ['https', 'http'], 'sink.sqs.queue.url').pathname.endsWith('.fifo')) {
      throw fatal('sink.sqs.queue.url is not a FIFO queue, so it would lose the order', 'Use a queue named *.fifo.');
    }
  }

  async open(signal: AbortSignal): Promise<void> {
    await this.close();
    this.#client = new SQSClient(this.#access.clientOptions());
    const QueueUrl = this.#settings.queue.url;
    const command = new GetQueueAttributesCommand({ QueueUrl, AttributeNames: ['All'] });
    try {
      const { Attributes } = await this.#access.call(signal, (options) => opened(this.#client).send(command, options));
      this.#maxMessageBytes = Number(Attributes?.MaximumMessageSize ?? MAX_MESSAGE_BYTES);
    } catch (error) {
      if (answerOf(error) === 'QueueDoesNotExist') {
        throw fatal(`the SQS queue ${QueueUrl} does not exist`, 'Create it, or correct sink.sqs.queue.url.');
      }
      if (!answerOf(error).startsWith('AccessDenied')) throw error;
      this.#context.log.warn('The AWS user may not read the queue’s attributes, so a fault shows only when sending');
    }
  }

  write(batch: readonly Message[], signal: AbortSignal): Promise<void> {
    return this.#writer.write(batch, {
      limits: { ...CALL_LIMITS, entryBytes: this.#maxMessageBytes, entrySetting: 'the queue’s MaximumMessageSize' },
      entryOf: (message) => this.#entryOf(message),
      call: (entries) => this.#send(entries, signal),
    });
  }

  async close(): Promise<void> {
    this.#client?.destroy();
    this.#client = undefined;
  }

  #entryOf(message: Message): Entry<Request> {
    const { id, topic } = message;
    const group = this.#settings.order === 'key' ? keyGroup(message) : safeName(topic, /[^!-~]/g, MAX_GROUP_LENGTH);
    const body = escapeInJson(textBody(message), NOT_IN_XML);
    const attributes: Record<string, MessageAttributeValue> = {};
    let bytes = Buffer.byteLength(body);
    for (const [name, value] of Object.entries(attributesOf(message))) {
      attributes[name] = { DataType: 'String', StringValue: value };
      bytes += name.length + 'String'.length + value.length;
    }
    const request = {
      MessageBody: body,
      MessageAttributes: attributes,
      MessageGroupId: group,
      MessageDeduplicationId: digest(`${this.#salt}\n${topic}\n${id}`, 64).toUpperCase(),
    };
    return { group, bytes, request };
  }

  async #send(entries: IndexedEntry<Request>[], signal: AbortSignal): Promise<(SinkError | undefined)[]> {
    const Entries = entries.map(({ request, index }) => ({ ...request, Id: String(index) }));
    const command = new SendMessageBatchCommand({ QueueUrl: this.#settings.queue.url, Entries });
    try {
      const answer = await this.#access.call(signal, (options) => opened(this.#client).send(command, options));
      return entries.map(({ index }) => {
        const isOwn = ({ Id }: { Id: string | undefined }) => Id === String(index);
        return answer.Successful?.some(isOwn) ? undefined : this.#entryFailure(answer.Failed?.find(isOwn), index);
      });
    } catch (error) {
      const Code = answerOf(error);
      if (entries.length > 1 || !REFUSAL.test(Code)) throw error;
      return entries.map(({ index }) => this.#entryFailure({ Code, SenderFault: true }, index));
    }
  }

  #entryFailure(failed: Partial<BatchResultErrorEntry> | undefined, index: number): SinkError {
    const { Code = 'nothing', Message = 'for a message', SenderFault = false } = failed ?? {};
    if (!SenderFault || !REFUSAL.test(Code)) return this.#access.answerFailure(Code, Message, !SenderFault);
    return rejected(`SQS refused the event: ${Code}`, 'Check the queue’s MaximumMessageSize.', index);
  }
}
