/** The ids that are their own ancestors. Takes linear time and no stack, however deep the trace. */
export function idsInCycles(parents: ReadonlyMap<string, string | null>): Set<string> {
  const inCycles = new Set<string>();
  const reachedFrom = new Map<string, string>();
  for (const origin of parents.keys()) {
    let id: string | null | undefined = origin;
    while (typeof id === 'string' && !reachedFrom.has(id)) {
      reachedFrom.set(id, origin);
      id = parents.get(id);
    }
    while (typeof id === 'string' && reachedFrom.get(id) === origin && !inCycles.has(id)) {
      inCycles.add(id);
      id = parents.get(id);
    }
  }
  return inCycles;
}
