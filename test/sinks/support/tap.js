import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';

/**
 * A proxy for one test that loses the end of a write, as a crash does. After `crashAt(text)` it forwards what the
 * client sends up to that text, then hangs up; the promise resolves when the server has hung up in turn.
 * After `slowDown(bytes, ms)` the server's answers pass in pieces of that size, with that pause after each.
 * After `holdAt(text)` a connection on which the server sends that text carries no more of its answers.
 * After `insertBefore(text, frame)` the server gets that NATS frame just before the first one that holds the text.
 * `pauseBefore(text)` stops before that frame, and resolves to a function that lets the rest through.
 */
export async function tap(host, port) {
  let crash, pace, hold, interruption;
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host, port, noDelay: true });
    let [tail, answered, isHeld] = ['', '', false];
    for (const socket of [client, upstream]) socket.on('error', () => {});
    async function answer(bytes) {
      if (hold) answered = answered.slice(-hold.length) + bytes.toString('latin1');
      isHeld ||= hold && answered.includes(hold);
      if (isHeld) return;
      if (!pace) return client.write(bytes);
      upstream.pause();
      for (let at = 0; at < bytes.length; at += pace.bytes) {
        const piece = bytes.subarray(at, at + pace.bytes);
        client.write(piece);
        await sleep((pace.ms * piece.length) / pace.bytes);
      }
      upstream.resume();
    }
    upstream.on('data', answer).on('close', () => client.destroy());
    client.on('close', () => upstream.end());
    client.on('data', async (bytes) => {
      const found = interruption ? bytes.indexOf(interruption.text) : -1;
      if (found < 0) return forward(bytes);
      const { action } = interruption;
      interruption = undefined;
      const frameStart = bytes.lastIndexOf('HPUB ', found);
      client.pause();
      forward(bytes.subarray(0, frameStart));
      await action(upstream);
      forward(bytes.subarray(frameStart));
      client.resume();
    });
    function forward(bytes) {
      const text = tail + bytes.toString('latin1');
      const at = crash ? text.indexOf(crash.text) : -1;
      if (at < 0) {
        tail = text.slice(-100);
        return upstream.write(bytes);
      }
      upstream.end(bytes.subarray(0, Math.max(0, at - tail.length))).on('close', crash.resolve);
      crash = undefined;
      client.destroy();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return {
    port: server.address().port,
    address: `127.0.0.1:${server.address().port}`,
    holdAt(text) {
      hold = text;
    },
    insertBefore(text, frame) {
      interruption = { text, action: (upstream) => upstream.write(frame) };
    },
    pauseBefore: (text) =>
      new Promise((paused) => {
        interruption = { text, action: () => new Promise(paused) };
      }),
    slowDown(bytes, ms) {
      pace = { bytes, ms };
    },
    crashAt: (text) =>
      new Promise((resolve) => {
        crash = { text, resolve };
      }),
  };
}
