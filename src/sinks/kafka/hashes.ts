const CASTAGNOLI = 0x82f63b78;
const SLICES = 8;

/** Row `n` of 256 entries holds the CRC of each byte followed by `n` zero bytes. */
const TABLE = new Int32Array(SLICES * 256);
const entry = (row: number, byte: number) => TABLE[(row << 8) | (byte & 0xff)] as number;

for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let step = 1; step <= SLICES * 8; step++) {
    crc = (crc >>> 1) ^ (crc & 1 ? CASTAGNOLI : 0);
    if (step % 8 === 0) TABLE[(step / 8 - 1) * 256 + byte] = crc;
  }
}

/** CRC-32C, eight bytes at a step. */
export function portableCrc32c(bytes: Uint8Array): number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  const { length } = bytes;
  let crc = -1;
  let at = 0;
  for (; at + SLICES <= length; at += SLICES) {
    const low = crc ^ view.getInt32(at, true);
    const high = view.getInt32(at + 4, true);
    crc = entry(3, high) ^ entry(2, high >>> 8) ^ entry(1, high >>> 16) ^ entry(0, high >>> 24);
    crc ^= entry(7, low) ^ entry(6, low >>> 8) ^ entry(5, low >>> 16) ^ entry(4, low >>> 24);
  }
  for (; at < length; at++) crc = (crc >>> 8) ^ entry(0, crc ^ view.getUint8(at));
  return ~crc >>> 0;
}

/** The processor's own instruction is five times as fast. Its binding is prebuilt, though not for every platform. */
export const crc32c: (bytes: Uint8Array) => number = await import('@node-rs/crc32').then(
  (native) => native.crc32c,
  () => portableCrc32c,
);

const MURMUR_SEED = 0x9747b28c;
const MURMUR_FACTOR = 0x5bd1e995;

/** MurmurHash2 of a range with the sign bit cleared, as Java's default partitioner takes it. */
export function murmur2(view: DataView, start: number, end: number): number {
  let hash = MURMUR_SEED ^ (end - start);
  let at = start;
  for (; at + 4 <= end; at += 4) {
    const word = Math.imul(view.getInt32(at, true), MURMUR_FACTOR);
    hash = Math.imul(hash, MURMUR_FACTOR) ^ Math.imul(word ^ (word >>> 24), MURMUR_FACTOR);
  }
  if (at < end) {
    for (let shift = 0; at < end; at++, shift += 8) hash ^= view.getUint8(at) << shift;
    hash = Math.imul(hash, MURMUR_FACTOR);
  }
  hash = Math.imul(hash ^ (hash >>> 13), MURMUR_FACTOR);
  return (hash ^ (hash >>> 15)) & 0x7fffffff;
}
