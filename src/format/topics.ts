import { type MessageRules, portableName } from '../change/message.ts';
import { displayName, type QualifiedName } from '../change/table.ts';
import type { Config } from '../config/schema.ts';
import { fillTemplate } from '../config/template.ts';
import { HypertailError } from '../errors.ts';

const DEFAULT_TEMPLATE = '{prefix}.{schema}.{table}';

interface Claim {
  /** Tables may share a topic only if this is equal. */
  identity: string;
  description: string;
}

/** Names topics, and refuses a name that two tables would get by accident. */
export class Topics {
  readonly messages: string;
  readonly transactions: string;
  readonly chunks: string;
  readonly resyncs: string;
  readonly truncates: string;
  readonly heartbeats: string;
  readonly #prefix: string;
  readonly #sanitize: (topic: string) => string;
  readonly #normalize: (topic: string) => string;
  readonly #reserved: [string, Claim][];
  #claims = new Map<string, Claim>();

  constructor({ sink, topic: { prefix } }: Config, { sanitizeTopic = String, normalizeTopic = String }: MessageRules) {
    this.#prefix = prefix;
    // The classic tool changes no name, so in its format only those that the sink would refuse are changed.
    this.#sanitize = (topic) => sanitizeTopic(sink.format === 'classic' ? topic : portableName(topic));
    this.#normalize = normalizeTopic;
    this.messages = this.#sanitize(`${prefix}.message`);
    this.transactions = this.#sanitize(`${prefix}.transaction`);
    this.chunks = this.#sanitize(`${prefix}.chunks`);
    this.resyncs = this.#sanitize(`${prefix}.resync`);
    this.truncates = this.#sanitize(`${prefix}.truncate`);
    this.heartbeats = this.#sanitize(fillTemplate(sink.heartbeat.topic, { prefix }, 'sink.heartbeat.topic'));
    this.#reserved = Object.entries({
      'logical messages': this.messages,
      transactions: this.transactions,
      'chunk events': this.chunks,
      'resync events': this.resyncs,
      ...(sink.format === 'flat' && { truncates: this.truncates }),
      heartbeats: this.heartbeats,
      'dead letters': sink.deadletter.topic,
    }).map(([description, topic]) => [this.#normalize(topic), { identity: description, description }]);
    this.forgetTables();
  }

  forgetTables(): void {
    this.#claims = new Map(this.#reserved);
  }

  /** A template without `{table}` puts tables together on purpose. */
  claim(name: QualifiedName, template = DEFAULT_TEMPLATE): string {
    const wanted = fillTemplate(template, { prefix: this.#prefix, schema: name.schema, table: name.name }, 'topic');
    const topic = this.#sanitize(wanted);
    const identity = JSON.stringify(template.includes('{table}') ? [name.schema, name.name] : [wanted]);
    const earlier = this.#claims.get(this.#normalize(topic));
    if (earlier && earlier.identity !== identity) {
      throw new HypertailError(`${displayName(name)} and ${earlier.description} collide in the topic ${topic}`, {
        remedy: 'Give the table a topic of its own with sink.rules.NAME.topic, or exclude it.',
      });
    }
    this.#claims.set(this.#normalize(topic), { identity, description: displayName(name) });
    return topic;
  }
}
