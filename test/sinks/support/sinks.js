import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect, onTestFinished } from 'vitest';
import { configSchema } from '../../../src/config/schema.ts';
import { silentLogger } from '../../../src/logger.ts';
import { createSink } from '../../../src/sinks/index.ts';
import { GiveUp, waitFor } from '../../rig/index.js';

export const never = new AbortController().signal;
export const WRONG_PASSWORD = 'not-the-right-one';

/** A sink for the stream and topic prefix `prefix`, closed after the test. Its `warnings` are what it logged. */
export async function makeSink(prefix, { plugins, ...settings }, context = {}) {
  const warnings = [];
  const log = { ...silentLogger, warn: (text) => warnings.push(text) };
  const config = configSchema.parse({ sink: settings, plugins });
  const sink = await createSink(config, { log, streamId: prefix, topicPrefix: prefix, readOnly: false, ...context });
  onTestFinished(() => sink.close());
  return Object.assign(sink, { warnings });
}

export async function openSink(prefix, settings, context) {
  const sink = await makeSink(prefix, settings, context);
  await sink.open(never);
  return sink;
}

/** An exactly-once sink that has taken over its stream, and the position that it found. */
export async function resumeSink(prefix, settings) {
  const sink = await openSink(prefix, { ...settings, delivery: 'exactly_once' });
  return { sink, position: await sink.resume(never) };
}

export const positionAt = (n) => `0/${n.toString(16).padStart(8, '0')}`;

/** The events numbered from `from` up to `to`, in turn to the topics of `tables`. */
export function events(prefix, from, to, tables = ['a']) {
  return Array.from({ length: to - from }, (_, offset) => {
    const n = from + offset;
    const table = `public.${tables[n % tables.length]}`;
    const [key, value] = [{ id: n % 7 }, { n, text: n % 3 ? 'plain' : 'Grüße, 世界 🐘' }].map((o) => JSON.stringify(o));
    return { id: `e${n}`, topic: `${prefix}.${table}`, table, key, value, headers: null, position: positionAt(n) };
  });
}

export const padded = (message, bytes) => ({ ...message, value: JSON.stringify({ pad: 'x'.repeat(bytes) }) });

/** What a promise is rejected with. */
export const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable('it should have failed'),
    (error) => error,
  );

/** The failure of making a sink, opening it or writing to it. */
export function attemptFailure(prefix, settings, batch = events(prefix, 0, 3)) {
  return failureOf(openSink(prefix, settings).then((sink) => sink.write(batch, never)));
}

/** Opens the sink anew and writes, as often as the pipeline would. */
export async function deliver(sink, batch, { exactlyOnce = false } = {}) {
  let rest = batch;
  await waitFor(async () => {
    try {
      await sink.close();
      await sink.open(never);
      const position = exactlyOnce ? await sink.resume(never) : null;
      if (position) rest = rest.filter((message) => message.position > position);
      await sink.write(rest, never);
      return true;
    } catch (error) {
      if (error.kind !== 'retry') throw new GiveUp(error.message, { cause: error });
      rest = rest.slice(error.delivered);
      throw error;
    }
  });
}

/** Ids and values by topic: the order that every sink keeps. */
export function byTopic(messages) {
  const topics = {};
  for (const { topic, id, value } of messages) {
    topics[topic] ??= [];
    topics[topic].push(`${id} ${value}`);
  }
  return topics;
}

export function withoutRepeats(messages) {
  const seen = new Set();
  return messages.filter(({ id }) => !seen.has(id) && seen.add(id));
}

export const idsOf = (messages) => messages.map(({ id }) => id);

/** The sockets that this process connects from now until the test ends. */
export function watchSockets() {
  const sockets = [];
  const note = ({ socket }) => sockets.push(socket);
  subscribe('net.client.socket', note);
  onTestFinished(() => unsubscribe('net.client.socket', note));
  return sockets;
}
