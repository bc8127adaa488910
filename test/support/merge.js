/** Deep-merges plain objects; the later wins. */
export function merge(base, ...others) {
  const isPlain = (value) => value?.constructor === Object;
  const merged = { ...base };
  for (const [name, value] of others.flatMap((other) => Object.entries(other ?? {}))) {
    merged[name] = isPlain(value) && isPlain(merged[name]) ? merge(merged[name], value) : value;
  }
  return merged;
}
