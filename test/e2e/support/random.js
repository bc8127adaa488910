import { seeded as source } from '../../chaos/random.js';

export function seeded(seed) {
  const { between } = source(seed, 'e2e');
  const below = (limit) => between(0, limit - 1);
  return { below, pick: (items) => items[below(items.length)] };
}
