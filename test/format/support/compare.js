const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** `JSON.parse`, but an integer that a number would round becomes a string that starts with `#`. */
export const parseExactly = (json) =>
  JSON.parse(
    json.replace(TOKEN, (token) => (/^-?\d+$/.test(token) && !Number.isSafeInteger(+token) ? `"#${token}"` : token)),
  );

const isObject = (value) => typeof value === 'object' && value !== null;

/** A schema's fields are matched by name, so that one more or less does not shift the others. */
const membersOf = (value, name) =>
  name === 'fields' && Array.isArray(value)
    ? value.map((field) => [field.field ?? field.name, field])
    : Object.entries(value);

/** Where two parsed values differ, as `{ path, ours, theirs }`. */
export function differences(ours, theirs, path = []) {
  if (!isObject(ours) || !isObject(theirs) || Array.isArray(ours) !== Array.isArray(theirs)) {
    return Object.is(ours, theirs) ? [] : [{ path: path.join('.'), ours, theirs }];
  }
  const [left, right] = [ours, theirs].map((value) => new Map(membersOf(value, path.at(-1))));
  const names = new Set([...left.keys(), ...right.keys()]);
  return [...names].flatMap((name) => differences(left.get(name), right.get(name), [...path, name]));
}

export function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return groups;
}

/** Compares the events of two programs, topic by topic, and keeps the score. */
export class Comparison {
  compared = 0;
  equal = 0;
  /** What no listed difference accounts for. */
  unexplained = [];
  #ignored;
  #listed;
  /** By listed difference, the events that show it. */
  #seen = new Map();

  /** `listed` maps the name of each known difference to a test of `{ path, ours, theirs, event, ...context }`. */
  constructor({ ignored, listed }) {
    this.#ignored = ignored;
    this.#listed = Object.entries(listed);
  }

  /** `describe` gives what the tests of listed differences need to know of an event. */
  add(ourEvents, theirEvents, describe) {
    const [ours, theirs] = [ourEvents, theirEvents].map((events) => groupBy(events, ({ topic }) => topic));
    for (const topic of new Set([...ours.keys(), ...theirs.keys()])) {
      const [left, right] = [ours.get(topic) ?? [], theirs.get(topic) ?? []];
      if (left.length !== right.length) this.unexplained.push({ topic, ours: left.length, theirs: right.length });
      else for (const [index, event] of left.entries()) this.#compare(event, right[index], describe(event));
    }
  }

  /** The listed differences that never showed. */
  get stale() {
    return this.#listed.map(([name]) => name).filter((name) => !this.#seen.has(name));
  }

  get summary() {
    const counts = [...this.#seen].map(([name, events]) => `\n  ${events.size}: ${name}`);
    return `${this.compared} events compared, ${this.equal} equal${counts.join('')}`;
  }

  #compare(event, other, context) {
    const found = differences(event, other).filter(({ path }) => !this.#ignored.test(path));
    this.compared++;
    if (found.length === 0) this.equal++;
    for (const difference of found) {
      const [name] = this.#listed.find(([, applies]) => applies({ ...difference, ...context, event })) ?? [];
      if (name) this.#seen.set(name, (this.#seen.get(name) ?? new Set()).add(event));
      else this.unexplained.push({ topic: event.topic, ...context, ...difference });
    }
  }
}
