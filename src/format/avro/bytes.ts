const INITIAL_SIZE = 4096;
/** Up to this many characters a decimal integer, doubled, is exact in a JavaScript number. */
const MAX_EXACT_LENGTH = 15;

/** Avro's binary encoding, into a buffer that grows. */
export class AvroBytes {
  #buffer = Buffer.allocUnsafe(INITIAL_SIZE);
  #length = 0;

  /** Confluent's framing: a zero, then the schema's id. */
  start(schemaId: number): void {
    this.#length = this.#buffer.writeUInt32BE(schemaId, this.#buffer.writeUInt8(0));
  }

  finish(): Buffer {
    const bytes = Buffer.allocUnsafe(this.#length);
    this.#buffer.copy(bytes, 0, 0, this.#length);
    if (this.#buffer.length > INITIAL_SIZE * 256) this.#buffer = Buffer.allocUnsafe(INITIAL_SIZE);
    return bytes;
  }

  byte(value: number): void {
    this.#reserve(1)[this.#length++] = value;
  }

  count(value: number): void {
    this.#varint(value < 0 ? -2 * value - 1 : 2 * value);
  }

  long(digits: string): void {
    if (digits.length <= MAX_EXACT_LENGTH) {
      this.count(Number(digits));
      return;
    }
    const value = BigInt(digits);
    const zigzag = (value << 1n) ^ (value >> 63n);
    // Sixteen characters are at least 10^14, so the low four bytes all have a successor.
    const low = Number(zigzag & 0xfffffffn);
    for (let shift = 0; shift < 28; shift += 7) this.byte(((low >> shift) & 0x7f) | 0x80);
    this.#varint(Number(zigzag >> 28n));
  }

  float(value: number): void {
    this.#length = this.#reserve(4).writeFloatLE(value, this.#length);
  }

  double(value: number): void {
    this.#length = this.#reserve(8).writeDoubleLE(value, this.#length);
  }

  sized(text: string, encoding: 'utf8' | 'base64'): void {
    const size = Buffer.byteLength(text, encoding);
    this.count(size);
    this.#length += this.#reserve(size).write(text, this.#length, encoding);
  }

  #varint(unsigned: number): void {
    let rest = unsigned;
    for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) this.byte((rest % 0x80) | 0x80);
    this.byte(rest);
  }

  #reserve(size: number): Buffer {
    if (this.#length + size > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.#length + size, this.#buffer.length * 2));
      this.#buffer.copy(larger, 0, 0, this.#length);
      this.#buffer = larger;
    }
    return this.#buffer;
  }
}
