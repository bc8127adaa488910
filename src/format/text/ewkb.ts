/** PostGIS prints a geometry as extended WKB in hex: WKB whose type word has flags for Z, M and a leading SRID. */

const HAS_Z = 0x80000000;
const HAS_M = 0x40000000;
const HAS_SRID = 0x20000000;
const POINT = 1;
/** Line strings and circular strings. */
const POINT_LISTS = [2, 8];
/** Polygons and triangles. Every remaining type is a list of whole geometries. */
const RING_LISTS = [3, 17];
const MAX_DEPTH = 200;

export function ewkbBytes(text: string): Buffer {
  const bytes = Buffer.from(text, 'hex');
  if (bytes.length < 9 || bytes.length * 2 !== text.length) throw new SyntaxError('not a geometry');
  return bytes;
}

const wordAt = (bytes: Buffer, at: number, littleEndian: boolean) =>
  littleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);

export function sridOf(ewkb: Buffer): number | null {
  const littleEndian = ewkb[0] === 1;
  return wordAt(ewkb, 1, littleEndian) & HAS_SRID ? wordAt(ewkb, 5, littleEndian) | 0 : null;
}

/** The same geometry as big-endian ISO WKB, which has no SRID. */
export function bigEndianWkb(ewkb: Buffer): Buffer {
  const out = Buffer.allocUnsafe(ewkb.length);
  let read = 0;
  let written = 0;

  function geometry(depth: number): void {
    if (depth > MAX_DEPTH) throw new SyntaxError('a geometry is nested too deeply');
    const littleEndian = ewkb[read] === 1;
    const flags = wordAt(ewkb, read + 1, littleEndian);
    read += flags & HAS_SRID ? 9 : 5;
    const type = flags & 0xff;
    const z = flags & HAS_Z ? 1 : 0;
    const m = flags & HAS_M ? 1 : 0;
    written = out.writeUInt32BE(type + z * 1000 + m * 2000, out.writeUInt8(0, written));

    const count = () => {
      const value = wordAt(ewkb, read, littleEndian);
      read += 4;
      written = out.writeUInt32BE(value, written);
      return value;
    };
    const points = (pointCount: number) => {
      const length = pointCount * (2 + z + m) * 8;
      if (read + length > ewkb.length) throw new SyntaxError('a geometry is cut short');
      ewkb.copy(out, written, read, read + length);
      if (littleEndian) out.subarray(written, written + length).swap64();
      read += length;
      written += length;
    };

    if (type === POINT) points(1);
    else if (POINT_LISTS.includes(type)) points(count());
    else if (RING_LISTS.includes(type)) for (let left = count(); left > 0; left--) points(count());
    else for (let left = count(); left > 0; left--) geometry(depth + 1);
  }

  geometry(1);
  if (read !== ewkb.length) throw new SyntaxError('a geometry has bytes left over');
  return out.subarray(0, written);
}
