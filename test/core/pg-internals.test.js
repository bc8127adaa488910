/** What src/postgres uses of `pg` below its public API. A failure here says which part a new version has moved. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Duplex } from 'node:stream';
import pg from 'pg';
import { expect, test, vi } from 'vitest';
import { divert } from '../../src/postgres/frames.ts';

// A moved internal shows as an event that never comes.
vi.setConfig({ testTimeout: 20_000 });

const require = createRequire(import.meta.url);

function frame(kind, body) {
  const bytes = Buffer.concat([Buffer.from(`${kind}....`), Buffer.from(body)]);
  bytes.writeInt32BE(bytes.length - 1, 1);
  return bytes;
}

/** A client that has logged in over a socket whose other end is the test. */
async function connected() {
  const written = [];
  const write = (bytes, _, done) => done(null, written.push(bytes));
  const socket = Object.assign(new Duplex({ read() {}, write }), { setNoDelay() {}, connect() {} });
  const client = new pg.Client({ user: 'test', ssl: false, stream: () => socket });
  const connecting = client.connect();
  socket.emit('connect');
  socket.push(Buffer.concat([frame('R', [0, 0, 0, 0]), frame('Z', 'I')]));
  await connecting;
  return { client, socket, written };
}

test('pg is pinned, and pg-logical-replication uses that same copy', () => {
  const { dependencies } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url)));
  expect(dependencies.pg).toBe(require('pg/package.json').version);
  expect(createRequire(require.resolve('pg-logical-replication')).resolve('pg')).toBe(require.resolve('pg'));
});

test('the driver reads its socket through one `data` listener, which can be taken over and given back', async () => {
  const { client, socket } = await connected();
  expect(client.connection.stream).toBe(socket);
  expect([socket.listenerCount('data'), socket.listenerCount('readable')]).toEqual([1, 0]);

  const notification = (payload) => `pid.channel\0${payload}\0`;
  const [ours, drivers] = [[], []];
  client.on('notification', ({ payload }) => drivers.push(payload));
  const receive = (text) => {
    setImmediate(() => socket.push(Buffer.concat([frame('A', notification(text)), frame('N', 'Mnotice\0\0')])));
    return once(client, 'notice');
  };
  const take = (page, start, end) => ours.push(page.bytes.toString('utf8', start, end));
  const restore = divert(client, 'A'.charCodeAt(0), take);
  await receive('first');
  restore();
  await receive('second');
  expect({ ours, drivers }).toEqual({ ours: [notification('first')], drivers: ['second'] });
});

test('the driver’s connection announces a replication stream, and sends CopyData and Terminate', async () => {
  const { client, socket, written } = await connected();
  const { connection } = client;
  setImmediate(() => socket.push(frame('W', [0, 0, 0])));
  await once(connection, 'replicationStart');
  written.length = 0;
  connection.sendCopyFromChunk(Buffer.from('status'));
  connection.end();
  await once(socket, 'finish');
  expect(Buffer.concat(written)).toEqual(Buffer.concat([frame('d', 'status'), frame('X', '')]));
});
