// What every sink has to do. `target()` gives a running server as:
//   settings(prefix)       the `sink` section, by way of `link`
//   read(prefix, topics)   all that is stored there, as { id, topic, value }, by a client other than the sink
// and, for a sink on a network:
//   link                   a proxy in front of the server
//   impatient              settings with a time limit of one second
//   oversizedBytes         a size that the server never takes
//   refusing(prefix)       settings that the server turns away for want of a right
//   wrongPassword          settings with WRONG_PASSWORD
//   server                 to kill and start, unless it is an emulator that keeps nothing on disk

import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { uniqueName } from '../../rig/index.js';
import { merge } from '../../support/merge.js';
import {
  attemptFailure,
  byTopic,
  deliver,
  events,
  failureOf,
  idsOf,
  makeSink,
  never,
  padded,
  positionAt,
  WRONG_PASSWORD,
  watchSockets,
  withoutRepeats,
} from './sinks.js';

/** A new stream on the target, with an opened sink. */
async function begin(target, extra) {
  const prefix = uniqueName();
  const settings = merge(await target.settings(prefix), extra);
  const exactlyOnce = settings.delivery === 'exactly_once';
  const sink = await (target.makeSink ?? makeSink)(prefix, settings);
  const range = (from, to, tables) => events(prefix, from, to, tables);
  const send = (batch) => deliver(sink, batch, { exactlyOnce });
  const read = (batch) => target.read(prefix, [...new Set(batch.map(({ topic }) => topic))]);
  await send(range(0, 1));
  return {
    prefix,
    settings,
    sink,
    range,
    send,
    async holds(batch, { mayRepeat = false } = {}) {
      async function compare() {
        const stored = await read(batch);
        expect(byTopic(mayRepeat && !exactlyOnce ? withoutRepeats(stored) : stored)).toEqual(byTopic(batch));
      }
      // Kafka shows a transaction to consumers a moment after it has confirmed the commit.
      await (exactlyOnce ? vi.waitFor(compare, { timeout: 20_000 }) : compare());
    },
  };
}

function everySink(target, { delivery, volume }) {
  test('keeps the order and the text of each table, within and across batches', async () => {
    const { sink, range, holds } = await begin(target(), { delivery });
    const all = range(0, volume, ['a', 'a', 'b']);
    for (const batch of [all.slice(1, 2), [], all.slice(2, -5), all.slice(-5)]) await sink.write(batch, never);
    await holds(all);
  });

  test('can be closed in any state and opened again', async () => {
    const { sink, range, send, holds } = await begin(target(), { delivery });
    await sink.close();
    await sink.close();
    await expect(sink.write(range(1, 2), never)).rejects.toThrow();
    await send(range(1, 3));
    await holds(range(0, 3));
  });

  test('writes nothing once the signal has aborted', async () => {
    const { sink, range, holds } = await begin(target(), { delivery });
    await expect(sink.write(range(1, 3), AbortSignal.abort(new Error('stopping')))).rejects.toThrow('stopping');
    await holds(range(0, 1));
  });
}

function networkSink(target, { delivery }) {
  afterEach(() => target().link.restore());

  test('confirms a write only when the server has it', async () => {
    const { sink, range, holds } = await begin(target(), { delivery });
    target().link.stall();
    let isConfirmed = false;
    const writing = sink.write(range(1, 5), never).then(() => {
      isConfirmed = true;
    });
    await Promise.all([holds(range(0, 1)), sleep(100)]);
    expect(isConfirmed).toBe(false);
    target().link.restore();
    await writing;
    await holds(range(0, 5));
  });

  test('reports an outage as worth a retry, and loses nothing', async () => {
    const { sink, range, send, holds } = await begin(target(), { delivery });
    target().link.stall();
    const writing = failureOf(sink.write(range(1, 9), never));
    await sleep(20);
    target().link.cut();
    expect(await writing).toMatchObject({ kind: 'retry', delivered: 0 });
    await sink.close();
    const again = sink.open(never).then(() => sink.write(range(1, 9), never));
    expect(await failureOf(again)).toMatchObject({ kind: 'retry' });
    target().link.restore();
    await send(range(1, 9));
    await holds(range(0, 9), { mayRepeat: true });
  });

  test('gives up on a server that has gone silent', async () => {
    const { sink, range, send, holds } = await begin(target(), { delivery, ...target().impatient });
    target().link.stall();
    expect(await failureOf(sink.write(range(1, 5), never))).toMatchObject({ kind: 'retry', delivered: 0 });
    target().link.restore();
    await send(range(1, 5));
    await holds(range(0, 5), { mayRepeat: true });
  });

  test.each(['open', 'write', ...(delivery === 'exactly_once' ? ['resume'] : [])])(
    'can be aborted in %s while the server is silent, and leaves no connection open',
    async (method) => {
      const { sink, range } = await begin(target(), { delivery });
      const [controller, reason] = [new AbortController(), new Error('stopping')];
      const { signal } = controller;
      const sockets = watchSockets();
      target().link.stall();
      // A sink may find nothing to wait for in `open`; it then waits in the first write.
      const start = method === 'write' ? Promise.resolve() : sink[method](signal);
      const outcome = failureOf(start.then(() => sink.write(range(1, 3), signal)));
      await sleep(50);
      controller.abort(reason);
      expect(await outcome).toBe(reason);
      await sink.close();
      expect(sockets.filter((socket) => socket.remotePort === target().link.port && !socket.destroyed)).toEqual([]);
    },
  );

  test('names an oversized event, and keeps the order around it', async () => {
    const { sink, range, send, holds } = await begin(target(), { delivery });
    const batch = range(1, 6);
    batch[2] = padded(batch[2], target().oversizedBytes);
    const failure = await failureOf(sink.write(batch, never));
    expect(failure).toMatchObject({ kind: 'rejected', index: 2 });
    expect(failure.message).not.toContain('xxxx');
    await holds(range(0, 1 + failure.delivered));
    await send([...batch.slice(failure.delivered, 2), ...batch.slice(3)]);
    await holds([...range(0, 3), ...range(4, 6)]);
  });
}

function refusals(target) {
  test('stops when the server refuses it a right', async () => {
    const { prefix, settings, range, holds } = await begin(target());
    const failure = await attemptFailure(prefix, merge(settings, await target().refusing(prefix)), range(1, 3));
    expect(failure).toMatchObject({ kind: 'fatal', delivered: 0 });
    await holds(range(0, 1));
  });

  test('stops on a wrong password, without showing it', async () => {
    const { prefix, settings, range, holds } = await begin(target());
    const failure = await attemptFailure(prefix, merge(settings, target().wrongPassword), range(1, 3));
    expect(failure).toMatchObject({ kind: 'fatal', remedy: expect.stringMatching(/^Check .*sink\./) });
    expect(inspect(failure, { depth: 5 })).not.toContain(WRONG_PASSWORD);
    await holds(range(0, 1));
  });
}

function crashes(target, deliveries) {
  test('has lost nothing that it confirmed when the server is killed', async () => {
    const streams = [];
    for (const delivery of deliveries) streams.push(await begin(target(), { delivery }));
    for (const { sink, range } of streams) await sink.write(range(1, 50), never);
    await target().server.kill();
    for (const { sink, range } of streams) {
      expect(await failureOf(sink.write(range(50, 60), never))).toMatchObject({ kind: 'retry' });
    }
    await target().server.start();
    for (const { range, send, holds } of streams) {
      await send(range(50, 60));
      await holds(range(0, 60));
    }
  });
}

function exactlyOnceSink(target, { isLocal }) {
  const delivery = 'exactly_once';

  test('resumes at the last stored position of its own stream', async () => {
    const { prefix, settings, sink, range } = await begin(target(), { delivery });
    await sink.write(range(1, 20, ['a', 'b']), never);
    await sink.close();
    const other = uniqueName();
    const fresh = await makeSink(other, merge(await target().settings(other), { delivery }));
    await fresh.open(never);
    expect(await fresh.resume(never)).toBe(null);
    for (let restarts = 0; restarts < 2; restarts++) {
      const next = await makeSink(prefix, settings);
      await next.open(never);
      expect(await next.resume(never)).toBe(positionAt(19));
    }
  });

  if (isLocal) return;

  test('is fenced by a newer instance’s resume, and not by its open', async () => {
    const { prefix, settings, sink, range, holds } = await begin(target(), { delivery });
    const newer = await makeSink(prefix, settings);
    await newer.open(never);
    await sink.write(range(1, 4), never);
    expect(await newer.resume(never)).toBe(positionAt(3));
    const failure = await failureOf(sink.write(range(4, 8), never));
    expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining('newer instance') });
    await newer.write(range(4, 6), never);
    await holds(range(0, 6));
  });

  test('stores each event once, wherever a write is cut off', async () => {
    const { sink, range, send, holds } = await begin(target(), { delivery });
    const [rounds, size] = [12, 400];
    const all = range(0, 1 + rounds * size, ['a', 'b']);
    for (let round = 0; round < rounds; round++) {
      const batch = all.slice(1 + round * size, 1 + (round + 1) * size);
      const writing = sink.write(batch, never).catch((error) => expect(error.kind).toBe('retry'));
      await sleep(round * 2);
      target().link.cut();
      await writing;
      target().link.restore();
      await send(batch);
    }
    await holds(all);
  });
}

/** `isLocal`: there is no server. `volume`: how many events test the order. */
export function conformance(target, { exactlyOnce = false, isLocal = false, canCrash = false, volume = 5000 }) {
  const deliveries = ['at_least_once', ...(exactlyOnce ? ['exactly_once'] : [])];
  describe.each(deliveries)('conformance, %s', (delivery) => {
    everySink(target, { delivery, volume });
    if (!isLocal) networkSink(target, { delivery });
    if (delivery === 'exactly_once') exactlyOnceSink(target, { isLocal });
  });
  if (!isLocal) refusals(target);
  if (canCrash) crashes(target, deliveries);
  if (!exactlyOnce) {
    test('refuses exactly-once delivery', async () => {
      const prefix = uniqueName();
      const settings = { ...(await target().settings(prefix)), delivery: 'exactly_once' };
      const failure = await failureOf(makeSink(prefix, settings));
      expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringContaining('cannot deliver exactly once') });
    });
  }
}

/** `secure(tls)` gives the settings for a server that demands a client certificate, and `stored` what it holds. */
export function tlsConformance({ files, secure, stored }) {
  const mutual = () => ({ ca: files().ca, cert: files().clientCert, key: files().clientKey });

  describe('TLS', () => {
    test.each([
      ['a CA and a client certificate', {}],
      ['skipverify in place of the CA', { ca: '', skipverify: true }],
    ])('works with %s', async (_, change) => {
      const prefix = uniqueName();
      const sink = await makeSink(prefix, await secure(prefix, { ...mutual(), ...change }));
      await sink.open(never);
      await sink.write(events(prefix, 0, 3), never);
      expect(idsOf(await stored(prefix, [`${prefix}.public.a`]))).toEqual(['e0', 'e1', 'e2']);
    });

    test.each([
      ['an unknown CA, by default', () => ({ ca: '', enabled: true })],
      ['another CA', () => ({ ca: files().otherCa })],
      ['another name', () => ({ servername: 'elsewhere.test' })],
      ['a CA file that is missing', () => ({ ca: `${files().ca}.missing` })],
      ['a key that is not the certificate’s', () => ({ key: files().key })],
    ])('stops on %s', async (_, change) => {
      const prefix = uniqueName();
      const failure = await attemptFailure(prefix, await secure(prefix, { ...mutual(), ...change() }));
      expect(failure).toMatchObject({ kind: 'fatal', message: expect.stringMatching(/tls/i) });
    });

    test('fails without a client certificate, and points at TLS', async () => {
      const prefix = uniqueName();
      const failure = await attemptFailure(prefix, await secure(prefix, { ca: files().ca }));
      expect(failure).toMatchObject({ delivered: 0, remedy: expect.stringMatching(/tls/i) });
    });
  });
}
