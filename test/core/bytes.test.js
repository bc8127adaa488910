import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Page, Utf8 } from '../../src/bytes/page.ts';
import { ByteWriter, PieceTooLongError } from '../../src/bytes/writer.ts';
import { Tuple, UNCHANGED } from '../../src/change/tuple.ts';
import { Splitter } from '../../src/postgres/frames.ts';
import { crc32c, portableCrc32c } from '../../src/sinks/kafka/hashes.ts';

const unit = fc.constantFrom('a', 'b', '"', '\x7f', '\x80', 'é', 'Ā', '世', '😀');

/** Around every length at which the way of copying changes, and beyond the first page. */
const text = fc.oneof(
  fc.string({ maxLength: 120, size: 'max' }),
  fc.string({ unit, maxLength: 40, size: 'max' }),
  fc.tuple(fc.string({ unit, maxLength: 3 }), fc.nat(30_000)).map(([part, times]) => part.repeat(times)),
);

const WAYS = {
  text: (writer, part) => writer.text(part),
  bytes: (writer, part) => writer.append(Buffer.from(part)),
  range: (writer, part) => writer.append(new Utf8(new Page(Buffer.from(`<${part}>`)), 1, 1 + Buffer.byteLength(part))),
};

test('pieces keep their text while others are written, outgrow the page or are given up', () => {
  const piece = fc.record({
    parts: fc.array(fc.tuple(fc.constantFrom(...Object.keys(WAYS)), text), { maxLength: 4 }),
    finished: fc.boolean(),
    back: fc.nat(2),
  });
  const property = fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
    const writer = new ByteWriter();
    const kept = [];
    for (const { parts, finished, back } of pieces) {
      const size = writer.size;
      for (const [way, part] of parts) WAYS[way](writer, part);
      if (finished) kept.push({ size, piece: writer.take(), text: parts.map(([, part]) => part).join('') });
      else writer.rewind(kept.splice(Math.max(0, kept.length - back))[0]?.size ?? size);
      expect(kept.map(({ piece }) => piece.toString())).toEqual(kept.map((each) => each.text));
      expect(writer.size).toBe(Buffer.byteLength(kept.map((each) => each.text).join('')));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test.each(Object.keys(WAYS))('the limit is on each piece, to the byte, when it is written as %s', (way) => {
  const writer = new ByteWriter(100);
  for (let round = 0; round < 3; round++) {
    WAYS[way](writer, 'é'.repeat(49));
    WAYS[way](writer, 'ab');
    expect(writer.take().byteLength).toBe(100);
  }
  WAYS[way](writer, 'é'.repeat(50));
  expect(() => WAYS[way](writer, 'a')).toThrow(PieceTooLongError);
});

test('a tuple gives its values back, also once it is detached', () => {
  const property = fc.property(fc.array(fc.oneof(text, fc.constantFrom(null, UNCHANGED, ''))), (values) => {
    const tuple = Tuple.of(values);
    expect([tuple.values(), tuple.detached().values()]).toEqual([values, values]);
    expect([tuple.at(-1), tuple.at(values.length)]).toEqual([null, null]);
  });
  fc.assert(property, { seed: 2, numRuns: 200 });
});

function framed([kind, body]) {
  const message = Buffer.concat([Buffer.from(`${kind}....`), body]);
  message.writeInt32BE(body.length + 4, 1);
  return message;
}

test('messages come out whole and in order, wherever the reads end', () => {
  const messages = fc.array(fc.tuple(fc.constantFrom('d', 'E'), fc.uint8Array({ maxLength: 30 })));
  const property = fc.property(
    messages,
    fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 }),
    fc.nat(4),
    (sent, reads, extra) => {
      const seen = [];
      const take = (page, start, end) => seen.push(() => framed(['d', page.bytes.subarray(start, end)]));
      const splitter = new Splitter('d'.charCodeAt(0), take, (message) => seen.push(() => message));
      const unfinished = framed(['d', Buffer.alloc(9, 1)]).subarray(0, extra * 3);
      const all = Buffer.concat([...sent.map(framed), unfinished]);
      for (let at = 0, read = 0; at < all.length; read++) {
        const length = reads[read % reads.length];
        splitter.push(Buffer.from(all.subarray(at, at + length)));
        at += length;
      }
      expect(seen.map((look) => look())).toEqual(sent.map(framed));
      expect(splitter.rest ?? Buffer.alloc(0)).toEqual(unfinished);
    },
  );
  fc.assert(property, { seed: 3, numRuns: 1000 });
});

test.each([0, 3, -1])('a message of the length %i is refused', (length) => {
  const message = framed(['d', Buffer.alloc(8)]);
  message.writeInt32BE(length, 1);
  const splitter = new Splitter(message[0], expect.unreachable, expect.unreachable);
  expect(() => splitter.push(message)).toThrow('impossible length');
});

test('both CRC-32Cs give the standard check value, and agree', () => {
  expect([crc32c, portableCrc32c].map((sum) => sum(Buffer.from('123456789')))).toEqual([0xe3069283, 0xe3069283]);
  const property = fc.property(fc.uint8Array({ minLength: 1, maxLength: 300, size: 'max' }), (bytes) => {
    expect(portableCrc32c(bytes.subarray(1))).toBe(crc32c(bytes.subarray(1)));
  });
  fc.assert(property, { seed: 4 });
});
