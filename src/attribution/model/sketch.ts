/**
 * Histograms of self, wait and total time. A duration under 128 µs has a bin of its own, and each doubling above
 * that has 64, so a bin's middle is within 1/128 of all that it holds. Counts are signed: a span is taken out
 * as exactly as it was put in.
 *
 * Stored as a run of entries, each a 16-bit slot and a zigzag varint count. A slot may recur, so joining the bytes
 * of two sketches adds them, and PostgreSQL can merge them with `string_agg`. The migrations version this layout.
 */
const BINS_PER_DOUBLING = 64;
const BINS = 48 * BINS_PER_DOUBLING;
const MAX_ENTRY_BYTES = 10;

export interface Times {
  selfUs: number;
  waitUs: number;
  totalUs: number;
}

function binOf(us: number): number {
  if (us < 2 * BINS_PER_DOUBLING) return us;
  const bits = us < 2 ** 32 ? 32 - Math.clz32(us) : 64 - Math.clz32(us / 2 ** 32);
  const shift = bits - 7;
  return shift * BINS_PER_DOUBLING + Math.floor(us / 2 ** shift);
}

function middleOf(bin: number): number {
  if (bin < 2 * BINS_PER_DOUBLING) return bin;
  const shift = Math.floor(bin / BINS_PER_DOUBLING) - 1;
  return (bin - shift * BINS_PER_DOUBLING + 0.5) * 2 ** shift;
}

/** The place, counted from 1, of a percentile among so many sorted values. */
export const nearestRank = (percent: number, count: number): number => Math.ceil((percent * count) / 100);

/** Large to make and quick to clear, so one serves for many groups in turn. */
export class Sketch {
  readonly #counts = new Float64Array(3 * BINS);
  readonly #isUsed = new Uint8Array(3 * BINS);
  #used: number[] = [];

  clear(): this {
    for (const slot of this.#used) {
      this.#counts[slot] = 0;
      this.#isUsed[slot] = 0;
    }
    this.#used = [];
    return this;
  }

  addSpan(totalUs: number, waitUs: number, count: number): void {
    this.#add(binOf(totalUs - waitUs), count);
    this.#add(BINS + binOf(waitUs), count);
    this.#add(2 * BINS + binOf(totalUs), count);
  }

  addEncoded(bytes: Uint8Array): void {
    let at = 0;
    while (at < bytes.length) {
      const slot = ((bytes[at++] ?? 0) << 8) | (bytes[at++] ?? 0);
      let zigzag = 0;
      for (let scale = 1, byte = 128; byte >= 128; scale *= 128) {
        byte = bytes[at++] ?? 0;
        zigzag += (byte & 127) * scale;
      }
      this.#add(slot, zigzag % 2 === 0 ? zigzag / 2 : -(zigzag + 1) / 2);
    }
  }

  /** Empty when every count is zero. */
  encode(): Buffer {
    const bytes = Buffer.allocUnsafe(this.#used.length * MAX_ENTRY_BYTES);
    let at = 0;
    for (const slot of this.#used) {
      const count = this.#counts[slot] ?? 0;
      if (count === 0) continue;
      at = bytes.writeUInt16BE(slot, at);
      let zigzag = count > 0 ? 2 * count : -2 * count - 1;
      for (; zigzag >= 128; zigzag = Math.floor(zigzag / 128)) bytes[at++] = 128 + (zigzag % 128);
      bytes[at++] = zigzag;
    }
    return bytes.subarray(0, at);
  }

  atRank(rank: number): Times {
    const slots = Uint16Array.from(this.#used).sort();
    const find = (firstSlot: number) => {
      let seen = 0;
      for (const slot of slots) {
        if (slot >= firstSlot) seen += this.#counts[slot] ?? 0;
        if (seen >= rank) return middleOf(slot - firstSlot);
      }
      throw new RangeError(`a sketch of ${seen} values has no rank ${rank}`);
    };
    return { selfUs: find(0), waitUs: find(BINS), totalUs: find(2 * BINS) };
  }

  #add(slot: number, count: number): void {
    this.#counts[slot] = (this.#counts[slot] ?? 0) + count;
    if (this.#isUsed[slot]) return;
    this.#isUsed[slot] = 1;
    this.#used.push(slot);
  }
}
