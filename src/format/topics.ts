import { displayName, type QualifiedName } from '../change/table.ts';
import type { Config } from '../config/schema.ts';
import { EXIT, HypertailError } from '../errors.ts';

const MAX_KAFKA_TOPIC_LENGTH = 249;
const DEFAULT_TEMPLATE = '{prefix}.{schema}.{table}';

export function kafkaSafe(topic: string): string {
  const safe = topic.replace(/[^A-Za-z0-9._-]/g, '_').slice(0, MAX_KAFKA_TOPIC_LENGTH);
  return safe === '.' || safe === '..' ? '_'.repeat(safe.length) : safe;
}

const natsSafe = (subject: string) =>
  subject
    .split('.')
    .map((token) => (/^[*>]?$/.test(token) ? '_' : token.replace(/\s/g, '_')))
    .join('.');

/** Replaces in one pass, so that a name which looks like a placeholder stays as it is. */
export function fillTemplate(template: string, values: Record<string, string>, key: string): string {
  return template.replace(/\$?\{[^{}]*\}|[{}]/g, (placeholder) => {
    const value = Object.entries(values).find(([name]) => placeholder === `{${name}}`)?.[1];
    if (value !== undefined) return value;
    const known = Object.keys(values).map((name) => `{${name}}`);
    throw new HypertailError(`${key} has the unknown placeholder ${placeholder}`, {
      remedy: `Use only ${known.join(', ')}.`,
      exitCode: EXIT.configParse,
    });
  });
}

interface Claim {
  /** Equal for those who may share the topic. */
  identity: string;
  description: string;
}

/** Names topics, and refuses a name that two tables would get by accident. */
export class Topics {
  readonly messages: string;
  readonly transactions: string;
  readonly chunks: string;
  readonly resyncs: string;
  readonly heartbeats: string;
  readonly #prefix: string;
  readonly #sanitise: (topic: string) => string;
  /** Kafka refuses a topic that differs from another only by `.` and `_`. */
  readonly #fold: (topic: string) => string;
  readonly #reserved: [string, Claim][];
  #claims = new Map<string, Claim>();

  constructor({ sink, topic: { prefix } }: Config) {
    const isKafka = sink.type === 'kafka';
    const isDebezium = sink.format === 'debezium';
    this.#prefix = prefix;
    // The classic tool changes no name, so only those that the broker would refuse are changed in its format.
    this.#sanitise = (topic) => {
      const safe = isKafka || isDebezium ? kafkaSafe(topic) : topic;
      return sink.type === 'nats' ? natsSafe(safe) : safe;
    };
    this.#fold = (topic) => (isKafka ? topic.replaceAll('.', '_') : topic);
    this.messages = this.#sanitise(`${prefix}.message`);
    this.transactions = this.#sanitise(`${prefix}.transaction`);
    this.chunks = this.#sanitise(`${prefix}.chunks`);
    this.resyncs = this.#sanitise(`${prefix}.resync`);
    this.heartbeats = this.#sanitise(fillTemplate(sink.heartbeat.topic, { prefix }, 'sink.heartbeat.topic'));
    this.#reserved = Object.entries({
      'logical messages': this.messages,
      transactions: this.transactions,
      'chunk events': this.chunks,
      'resync events': this.resyncs,
      heartbeats: this.heartbeats,
      'dead letters': sink.deadletter.topic,
    }).map(([description, topic]) => [this.#fold(topic), { identity: description, description }]);
    this.forgetTables();
  }

  forgetTables(): void {
    this.#claims = new Map(this.#reserved);
  }

  /** A template without `{table}` puts tables together on purpose. */
  claim(name: QualifiedName, template = DEFAULT_TEMPLATE): string {
    const wanted = fillTemplate(template, { prefix: this.#prefix, schema: name.schema, table: name.name }, 'topic');
    const topic = this.#sanitise(wanted);
    const identity = JSON.stringify(template.includes('{table}') ? [name.schema, name.name] : [wanted]);
    const earlier = this.#claims.get(this.#fold(topic));
    if (earlier && earlier.identity !== identity) {
      throw new HypertailError(`${displayName(name)} and ${earlier.description} collide in the topic ${topic}`, {
        remedy: 'Give the table a topic of its own with sink.rules.NAME.topic, or exclude it.',
      });
    }
    this.#claims.set(this.#fold(topic), { identity, description: displayName(name) });
    return topic;
  }
}
