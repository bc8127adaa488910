import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { boundText, instantOf, spanConditions } from '../../src/catalog/time.ts';
import { connectionAttempts } from '../../src/config/connection.ts';
import { deadLetters } from '../../src/destination/messages/dead-letter.ts';
import { HypertailError } from '../../src/errors.ts';
import { connect } from '../../src/postgres/connect.ts';
import { selectRows } from '../../src/postgres/select-rows.ts';
import { Visibility } from '../../src/postgres/visibility.ts';
import { isClassicState } from '../../src/state/offsets/classic-file.ts';
import { testDatabase } from '../support/index.js';
import { decodeBytes } from '../wire/playback.js';
import { RECORDINGS } from '../wire/scenarios.js';

async function pinnedClient() {
  const { url } = await testDatabase('new', { timescale: false });
  return connect(connectionAttempts({ connection: url, password: '', timeout: 30 }, {}));
}

test('a damaged pgoutput message is decoded or refused, and one that is cut short is refused', () => {
  const lines = readFileSync(RECORDINGS.findLast(({ markers }) => markers === 'on').file, 'utf8')
    .trimEnd()
    .split('\n')
    .map(JSON.parse);
  const messages = lines.flatMap(({ wire = [] }) => wire.map(([, bytes]) => Buffer.from(bytes, 'base64')));
  const property = fc.property(fc.constantFrom(...messages), fc.nat(), fc.nat(255), (message, place, byte) => {
    const at = place % message.length;
    // Nothing needs the time at the end of a commit.
    if (message[0] !== 'C'.charCodeAt(0)) expect(() => decodeBytes(message.subarray(0, at))).toThrow(/^Cannot decode/);
    try {
      expect(decodeBytes(Buffer.from(message).fill(byte, at, at + 1))).toHaveProperty('tag');
    } catch (error) {
      expect(error.message).toMatch(/^Cannot decode/);
    }
  });
  fc.assert(property, { seed: 2, numRuns: 3000 });
});

test('selected rows hold the values that went in, however late they are read', async () => {
  const client = await pinnedClient();
  const unit = fc.constantFrom('\\', 'N', '\t', '\n', '\r', '\b', '\f', '\v', '.', 'é', '😀', ' ');
  const values = fc.sample(fc.option(fc.string({ unit })), { seed: 3, numRuns: 20_000 });
  values.push('long é'.repeat(100_000));
  await client.query('CREATE TEMP TABLE t AS SELECT value, n FROM unnest($1::text[]) WITH ORDINALITY AS u (value, n)', [
    values,
  ]);
  const read = [];
  for await (const rows of selectRows(client, 'SELECT value, value FROM pg_temp.t ORDER BY n')) read.push(...rows);
  await client.end();
  const expected = values.map((value) => [value, value]);
  expect(read.map((row) => row.values())).toEqual(expected);
  expect(read.map((row) => row.detached().values())).toEqual(expected);
});

test('a SELECT that fails halfway throws, and its connection serves the next statement', async () => {
  const client = await pinnedClient();
  let count = 0;
  const read = async (select) => {
    for await (const rows of selectRows(client, select)) count += rows.length;
  };
  await expect(read('SELECT 1 / (50000 - n) FROM generate_series(1, 60000) n')).rejects.toThrow('division by zero');
  expect(count).toBe(49_999);
  await read('SELECT WHERE false');
  await read('SELECT FROM generate_series(1, 3)');
  expect([count, (await client.query('SELECT 7 AS n')).rows]).toEqual([50_002, [{ n: 7 }]]);
  await client.end();
});

test('leaving a SELECT early closes its connection', async () => {
  const client = await pinnedClient();
  for await (const _ of selectRows(client, 'SELECT generate_series(1, 100000000)')) break;
  await expect(client.query('SELECT')).rejects.toThrow(/closed|not queryable/);
});

test('times are placed where PostgreSQL places them, in any era', async () => {
  const client = await pinnedClient();
  const instants = fc.sample(fc.bigInt({ min: -210_000_000_000_000_000n, max: 9_000_000_000_000_000_000n }), {
    seed: 4,
    numRuns: 200,
  });
  for (const instant of [...instants, 0n, -1n, -62_135_596_800_000_001n]) {
    const literal = spanConditions('', 'timestamptz', { start: instant, end: instant + 1n })[0].slice(4);
    const sql = `SELECT (${literal})::text AS text,
      ((${literal})::date - date '1970-01-01')::numeric * 86400000000 + extract(epoch FROM (${literal})::time) * 1000000 AS micros`;
    const [{ text, micros }] = (await client.query(sql)).rows;
    expect([instantOf(text), BigInt(micros.split('.')[0])]).toEqual([instant, instant]);
  }
  await client.end();
  expect([boundText(1_500_000n, 'timestamptz'), boundText(-5n, 'int4')]).toEqual(['1970-01-01T00:00:01.5Z', '-5']);
});

test('a snapshot’s visibility holds where transaction ids wrap around', () => {
  const visibility = new Visibility(`${2 ** 32 - 5}:${2 ** 32 + 10}:${2 ** 32 - 5},${2 ** 32 + 4}`);
  const xids = [2 ** 32 - 6, 2 ** 32 - 5, 3, 4, 9, 10, 11];
  expect(xids.map((xid) => visibility.sees(xid))).toEqual([true, false, true, false, true, false, false]);
});

test('random bytes are not taken for the classic tool’s state, and an empty state is', () => {
  const files = fc.sample(fc.uint8Array({ minLength: 9, maxLength: 200 }), { seed: 5, numRuns: 2000 });
  expect(files.filter((bytes) => isClassicState(Buffer.from(bytes)))).toEqual([]);
  expect([8, 7, 4096].map((zeros) => isClassicState(Buffer.alloc(zeros)))).toEqual([true, false, false]);
});

test('the parts of a dead letter are small and well-formed, and join to the event', () => {
  const text = `x${'😀'.repeat(30_000)}${'\u0001'.repeat(50_000)}`;
  const cause = new HypertailError('too large', { remedy: '' });
  const letters = deadLetters({ id: 'id', table: 'public.m', cause, text }, 'dead');
  const parts = letters.map(({ value }) => JSON.parse(value));
  expect(parts.map((part) => part.text).join('')).toBe(text);
  expect(parts.filter((part) => !part.text.isWellFormed() || part.parts !== parts.length)).toEqual([]);
  expect(Math.max(...letters.map(({ value }) => Buffer.byteLength(value)))).toBeLessThan(128 * 1024);
});
