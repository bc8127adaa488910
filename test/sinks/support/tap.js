import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';

/**
 * A proxy for one test that loses the end of a write, as a crash does. After `crashAt(text)` it forwards what the
 * client sends up to that text, then hangs up; the promise resolves when the server has hung up in turn.
 * After `slowDown(bytes, ms)` the server's answers pass in pieces of that size, with that pause after each.
 * After `holdAt(text)` a connection on which the server sends that text carries no more of its answers.
 */
export async function tap(host, port) {
  let crash, pace, hold;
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
    client.on('data', (bytes) => {
      const text = tail + bytes.toString('latin1');
      const at = crash ? text.indexOf(crash.text) : -1;
      if (at < 0) {
        tail = text.slice(-100);
        return upstream.write(bytes);
      }
      upstream.end(bytes.subarray(0, Math.max(0, at - tail.length))).on('close', crash.resolve);
      crash = undefined;
      client.destroy();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return {
    port: server.address().port,
    address: `127.0.0.1:${server.address().port}`,
    holdAt(text) {
      hold = text;
    },
    slowDown(bytes, ms) {
      pace = { bytes, ms };
    },
    crashAt: (text) =>
      new Promise((resolve) => {
        crash = { text, resolve };
      }),
  };
}
