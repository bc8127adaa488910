import { createHash } from 'node:crypto';

/** A repeatable source of choices. Each `stream` of one seed is independent of the others. */
export function seeded(seed, stream) {
  let draws = 0;
  const fraction = () => createHash('sha256').update(`${seed}/${stream}/${draws++}`).digest().readUInt32BE() / 2 ** 32;
  return {
    /** A whole number from `min` to `max`, both included. */
    between: (min, max) => min + Math.floor(fraction() * (max - min + 1)),
    chance: (probability) => fraction() < probability,
    shuffle: (items) =>
      items
        .map((item) => ({ item, rank: fraction() }))
        .sort((a, b) => a.rank - b.rank)
        .map(({ item }) => item),
  };
}
