import type { Config } from '../config/schema.ts';
import { createPluginSink, loadPlugins } from './plugins.ts';
import { fatal } from './shared/failures.ts';
import { parsePairs } from './shared/settings.ts';
import { type Sink, type SinkContext, SinkError } from './sink.ts';

type SinkClass = new (config: Config['sink'], context: SinkContext) => Sink;

/** Each sink's client is loaded only when that sink is used. */
const SINKS = new Map<string, () => Promise<SinkClass>>([
  ['stdout', async () => (await import('./stdout.ts')).StdoutSink],
  ['kafka', async () => (await import('./kafka/sink.ts')).KafkaSink],
  ['nats', async () => (await import('./nats/sink.ts')).NatsSink],
  ['redis', async () => (await import('./redis/sink.ts')).RedisSink],
  ['http', async () => (await import('./http/sink.ts')).HttpSink],
  ['kinesis', async () => (await import('./aws/kinesis.ts')).KinesisSink],
  ['sqs', async () => (await import('./aws/sqs.ts')).SqsSink],
]);

async function instantiate({ sink, plugins }: Config, context: SinkContext): Promise<Sink> {
  const added = await loadPlugins(plugins, [...SINKS.keys()]);
  const load = SINKS.get(sink.type);
  if (load) return new (await load())(sink, context);
  const factory = added.get(sink.type);
  if (!factory) {
    const known = [...SINKS.keys(), ...added.keys()].join(', ');
    throw fatal(`there is no sink ${JSON.stringify(sink.type)}`, `Set sink.type to one of ${known}.`);
  }
  const options = new Map(parsePairs(sink.plugin.options, 'sink.plugin.options'));
  const exactlyOnce = sink.delivery === 'exactly_once';
  return createPluginSink(sink.type, factory, { ...context, options, exactlyOnce, SinkError });
}

/** Makes the configured sink, not yet opened. */
export async function createSink(config: Config, context: SinkContext): Promise<Sink> {
  const sink = await instantiate(config, context);
  if (config.sink.delivery === 'exactly_once' && !sink.resume) {
    throw fatal(
      `the ${config.sink.type} sink cannot deliver exactly once`,
      'Use kafka, nats or redis, or set sink.delivery = "at_least_once" and drop repeats by event id.',
    );
  }
  return sink;
}
