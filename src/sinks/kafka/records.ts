/** Record batches as in https://kafka.apache.org/documentation/#recordbatch, each written once into one buffer. */
import { promisify } from 'node:util';
import { constants, gzip } from 'node:zlib';
import { Page, Utf8 } from '../../bytes/page.ts';
import { byteLength, ID_NAME, lastOf } from '../shared/bodies.ts';
import type { Outgoing } from '../sink.ts';
import { crc32c } from './hashes.ts';
import type { ProducerIdentity } from './kafkajs.ts';
import type { KafkaSettings } from './options.ts';
import { snappyCodec } from './snappy.ts';

/** Where each field of a batch's header starts. */
const AT = {
  baseOffset: 0,
  length: 8,
  leaderEpoch: 12,
  magic: 16,
  crc: 17,
  attributes: 21,
  lastOffsetDelta: 23,
  baseTimestamp: 27,
  maxTimestamp: 35,
  producerId: 43,
  producerEpoch: 51,
  baseSequence: 53,
  count: 57,
} as const;

export const BATCH_HEADER_BYTES = 61;
/** The most that a record's length, attributes, timestamp delta and offset delta take. */
export const RECORD_PREFIX_BYTES = 12;
const MAGIC = 2;
const TRANSACTIONAL = 0x10;

const gzipped = promisify(gzip);
const CODECS = {
  gzip: { id: 1, compress: (buffer: Buffer) => gzipped(buffer, { level: constants.Z_BEST_SPEED }) },
  snappy: { id: 2, compress: (buffer: Buffer) => snappyCodec.compress({ buffer }) },
};

/** A message with its parts measured, as every part is preceded by its length. */
export interface KafkaRecord {
  message: Outgoing;
  /** The message's place in the batch that the sink was given. */
  index: number;
  keyBytes: number;
  valueBytes: number;
  /** The encoded headers, up to where the id's value goes. */
  headers: Buffer;
  /** Key, value and headers together, with their lengths. */
  bodyBytes: number;
}

export interface BatchOptions extends ProducerIdentity {
  baseSequence: number;
  transactional: boolean;
  compression: KafkaSettings['compression'];
}

/** Of a zigzag varint that is not negative. The -1 that stands for null takes one byte, as 0 does. */
const varintBytes = (value: number) => (value < 64 ? 1 : value < 8192 ? 2 : Math.ceil((33 - Math.clz32(value)) / 7));

function putVarint({ bytes }: Page, start: number, value: number): number {
  let at = start;
  let rest = ((value << 1) ^ (value >> 31)) >>> 0;
  for (; rest > 0x7f; rest >>>= 7) bytes[at++] = rest | 0x80;
  bytes[at] = rest;
  return at + 1;
}

function putPart(target: Page, start: number, part: Outgoing['value'], size: number): number {
  if (part === null) return putVarint(target, start, -1);
  const at = putVarint(target, start, size);
  if (part instanceof Utf8) part.page.copy(part.start, part.end, target, at);
  else if (typeof part === 'string') target.bytes.write(part, at, size);
  else target.bytes.set(part, at);
  return at + size;
}

/** An id is ASCII, and too short to be worth a call into Node.js. */
function putId(target: Page, start: number, id: string): number {
  const at = putVarint(target, start, id.length);
  const { bytes } = target;
  for (let index = 0; index < id.length; index++) bytes[at + index] = id.charCodeAt(index);
  return at + id.length;
}

const encodeHeaders = lastOf((headers: Outgoing['headers']) => {
  const texts = [...Object.entries(headers ?? {}).flat(), ID_NAME];
  const target = new Page(Buffer.allocUnsafe(texts.reduce((sum, text) => sum + byteLength(text) + 5, 5)));
  let at = putVarint(target, 0, (texts.length + 1) / 2);
  for (const text of texts) at = putPart(target, at, text, byteLength(text));
  return target.bytes.subarray(0, at);
});

export function measure(message: Outgoing, index: number): KafkaRecord {
  const keyBytes = byteLength(message.key);
  const valueBytes = byteLength(message.value);
  const idBytes = message.id.length;
  const headers = encodeHeaders(message.headers);
  const lengthBytes = varintBytes(keyBytes) + varintBytes(valueBytes) + varintBytes(idBytes);
  const bodyBytes = lengthBytes + keyBytes + valueBytes + headers.length + idBytes;
  return { message, index, keyBytes, valueBytes, headers, bodyBytes };
}

function putRecord(target: Page, start: number, record: KafkaRecord, offsetDelta: number): number {
  let at = putVarint(target, start, 2 + varintBytes(offsetDelta) + record.bodyBytes);
  target.bytes[at++] = 0; // attributes
  target.bytes[at++] = 0; // timestamp delta
  at = putVarint(target, at, offsetDelta);
  at = putPart(target, at, record.message.key, record.keyBytes);
  at = putPart(target, at, record.message.value, record.valueBytes);
  target.bytes.set(record.headers, at);
  return putId(target, at + record.headers.length, record.message.id);
}

function putHeader(batch: Buffer, count: number, codecId: number, options: BatchOptions): Buffer {
  const now = BigInt(Date.now());
  batch.writeBigInt64BE(0n, AT.baseOffset);
  batch.writeInt32BE(batch.length - AT.leaderEpoch, AT.length);
  batch.writeInt32BE(-1, AT.leaderEpoch);
  batch.writeInt8(MAGIC, AT.magic);
  batch.writeInt16BE(codecId | (options.transactional ? TRANSACTIONAL : 0), AT.attributes);
  batch.writeInt32BE(count - 1, AT.lastOffsetDelta);
  batch.writeBigInt64BE(now, AT.baseTimestamp);
  batch.writeBigInt64BE(now, AT.maxTimestamp);
  batch.writeBigInt64BE(BigInt(options.producerId), AT.producerId);
  batch.writeInt16BE(options.producerEpoch, AT.producerEpoch);
  batch.writeInt32BE(options.baseSequence, AT.baseSequence);
  batch.writeInt32BE(count, AT.count);
  batch.writeUInt32BE(crc32c(batch.subarray(AT.attributes)), AT.crc);
  return batch;
}

/** `target` has room for the header and for each record with its longest prefix. */
export async function encodeBatch(
  records: readonly KafkaRecord[],
  target: Buffer,
  options: BatchOptions,
): Promise<Buffer> {
  const page = new Page(target);
  let end = BATCH_HEADER_BYTES;
  for (let delta = 0; delta < records.length; delta++) end = putRecord(page, end, records[delta] as KafkaRecord, delta);
  if (options.compression === 'none') return putHeader(target.subarray(0, end), records.length, 0, options);
  const codec = CODECS[options.compression];
  const compressed = await codec.compress(target.subarray(BATCH_HEADER_BYTES, end));
  const batch = Buffer.concat([target.subarray(0, BATCH_HEADER_BYTES), compressed]);
  return putHeader(batch, records.length, codec.id, options);
}
