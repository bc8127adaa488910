/**
 * Whether these bytes are a state file of timescaledb-event-streamer: a count of offsets and a count of named states,
 * each followed by that many pairs of length-prefixed blobs.
 */
export function isClassicState(bytes: Buffer): boolean {
  let at = 0;
  const next = () => {
    at += 4;
    return at <= bytes.length ? bytes.readUInt32BE(at - 4) : 0;
  };
  for (let list = 0; list < 2; list++) {
    for (let blobs = 2 * next(); blobs > 0 && at <= bytes.length; blobs--) {
      const length = next();
      at += length;
    }
  }
  return at === bytes.length;
}
