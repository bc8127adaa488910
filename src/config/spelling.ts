import { closest, distance } from 'fastest-levenshtein';

/** The known word that the given one is probably a slip for. */
export function nearMiss(word: string, known: readonly string[], edits = 2): string | undefined {
  const best = known.length > 0 ? closest(word, known) : undefined;
  return best !== undefined && distance(word, best) <= edits ? best : undefined;
}
