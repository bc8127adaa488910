import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Page } from '../../src/bytes/page.ts';
import { ByteWriter } from '../../src/bytes/writer.ts';
import { connectionAttempts } from '../../src/config/connection.ts';
import { configSchema } from '../../src/config/schema.ts';
import { classicCodec } from '../../src/format/classic/values.ts';
import { encodeString, tookShortcut } from '../../src/format/codec.ts';
import { connectCodec } from '../../src/format/debezium/values.ts';
import { connect } from '../../src/postgres/connect.ts';
import { selectRows } from '../../src/postgres/select-rows.ts';
import { literal } from '../../src/postgres/sql.ts';
import { testDatabase } from '../support/index.js';
import * as any from './support/arbitraries.js';
import { builtIn } from './support/direct.js';

const modes = configSchema.parse({}).sink.debezium;
const instants = fc.oneof(any.timestamptz, any.modernTimestamp, fc.constantFrom('infinity', '-infinity', 'epoch'));
const floats = (more) => fc.oneof(more, any.integer(16), fc.constantFrom('NaN', 'Infinity', '-Infinity', '-0', '1e20'));

/** A type, its modifier, texts for it, and whether the shortcut leaves some of them to the encoder. */
const CASES = [
  ['bool', -1, fc.boolean().map(String), false],
  ['int8', -1, any.integer(64), false],
  ['uuid', -1, fc.uuid(), false],
  ['float4', -1, floats(any.float4), true],
  ['float8', -1, floats(any.float8), true],
  ['text', -1, fc.oneof(any.text, fc.string({ unit: 'binary-ascii' })).filter((text) => !text.includes('\0')), true],
  ...[-1, 0, 1, 3, 6].map((places) => ['timestamptz', places, instants, true]),
];

test.each(CASES)('the shortcuts for %s (%i) write what their encoders do', async (name, typmod, texts, declines) => {
  const { url } = await testDatabase('new', { timescale: false });
  const client = await connect(connectionAttempts({ connection: url, password: '', timeout: 30 }, {}));
  const list = fc.sample(texts, { seed: 1, numRuns: 1000 }).map(literal).join();
  const type = typmod < 0 ? name : `${name}(${typmod})`;
  const rows = [];
  for await (const some of selectRows(client, `SELECT v::${type} FROM unnest(ARRAY[${list}]) v`)) rows.push(...some);
  await client.end();

  for (const { encode } of [connectCodec(builtIn(name), typmod, modes), classicCodec(builtIn(name))]) {
    const out = new ByteWriter();
    const taken = rows.filter((row) => {
      const took = tookShortcut(out, encode.shortcut, row, 0);
      expect(out.take().toString()).toBe(took ? encode(row.at(0)) : '');
      return took;
    });
    expect([taken.length > 100, taken.length < rows.length]).toEqual([true, declines]);
  }
});

test('quotes and backslashes are escaped, up to a text of nothing else that outgrows the page', () => {
  for (const text of ['{"a": "b\\"c"}', '"\\'.repeat(32 * 1024)]) {
    const out = new ByteWriter();
    expect(encodeString.shortcut(out, new Page(Buffer.from(text)), 0, text.length)).toBe(true);
    expect(out.take().toString()).toBe(JSON.stringify(text));
  }
});

test('every pair of bytes, at every place in a word, is escaped or left to the encoder', () => {
  const out = new ByteWriter();
  const page = new Page(Buffer.alloc(6));
  const isTaken = (byte) => byte >= 0x20 && byte <= 0x7f;
  const wrong = [];
  for (let place = 0; place < 5; place++) {
    for (let pair = 0; pair < 0x10000; pair++) {
      page.bytes.fill('a').writeUInt16LE(pair, place);
      const took = encodeString.shortcut(out, page, 0, 6);
      const expected = page.bytes.every(isTaken) ? JSON.stringify(page.bytes.toString()) : '';
      if (out.drain().toString() !== expected || took !== Boolean(expected)) wrong.push(page.bytes.toString('hex'));
    }
  }
  expect(wrong).toEqual([]);
});
