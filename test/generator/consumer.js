/** A row under its columns' first names, with its time as a number. Renaming a column sends no event. */
export function normalize(row) {
  const entries = Object.entries(row).map(([column, value]) => [column.replace(/(_renamed)+$/, ''), value]);
  return Object.fromEntries(
    entries.map(([column, value]) => [column, column === 'ts' && value ? Date.parse(value) : value]),
  );
}

/** Whether a row lies in the range of a chunk, a gap or a resync. Null is the whole table, and a null end is open. */
export function isInRange(row, range) {
  if (!range) return true;
  const column = range.column.replace(/(_renamed)+$/, '');
  const bound = column === 'ts' ? Date.parse : Number;
  return (
    (range.start === null || row[column] >= bound(range.start)) &&
    (range.end === null || row[column] < bound(range.end))
  );
}

const idOf = ({ headers }) => headers['hypertail-id'];
const isCopied = (event) => idOf(event).startsWith('copy-');
const positionOf = (event) => idOf(event).replace('copy-', '').slice(0, 16).toUpperCase();
const matches = (row, pattern) => Object.entries(pattern).every(([column, value]) => (row[column] ?? null) === value);

/**
 * After a crash Hypertail cannot know how much of an unfinished copy was sent. For a table with a key it sends the
 * changes to those rows, and the rows once more. That never concerns a row from before it last caught up.
 */
const isCopiedAgain = (event, origin) =>
  isCopied(event) && origin.kills !== undefined && !(isCopied(origin) && origin.kills === event.kills);

/** What a strict consumer holds under one table name: a multiset of rows. */
class Replica {
  /** Each row with the position of its last event, and as `origin` the event that first brought it. */
  held = [];
  /** Events that cannot be right: a change to a row that is not held, or a second row under one key. */
  strays = [];
  #resyncs = [];
  #byPosition;

  constructor(byPosition) {
    this.#byPosition = byPosition;
  }

  apply(event) {
    const { op, chunk, resync } = event.value;
    if (op === 't') this.#clear(() => true);
    else if (op === 'chunk_dropped' && chunk.range) this.#clear(({ row }) => isInRange(row, chunk.range));
    else if (op === 'resync') {
      if (this.#byPosition) this.#resyncs.push(resync);
      this.#clear(({ row, position }) =>
        this.#byPosition ? this.#isVoid(row, position) : isInRange(row, resync.range),
      );
    } else if (['c', 'r', 'u', 'd'].includes(op)) this.#change(event);
  }

  #isVoid(row, position) {
    return this.#resyncs.some(({ range, before }) => position < before.toUpperCase() && isInRange(row, range));
  }

  #clear(isGone) {
    this.held = this.held.filter((one) => !isGone(one));
    this.strays = this.strays.filter((one) => !isGone(one));
  }

  #change(event) {
    const { op } = event.value;
    const position = positionOf(event);
    const [key, before, after] = [event.key, event.value.before, event.value.after].map((row) => row && normalize(row));
    const old = before ?? key;
    const isRecovering = Boolean(key) && event.kills > 0;
    let former;
    if ((op === 'u' || op === 'd') && !(old && this.#isVoid(old, position))) {
      // Unless the identity is FULL, an old row has only its key.
      former = (before && this.#find(before)) || (key && this.#find(key));
      if (former) this.#remove(former);
      else if (!isRecovering)
        this.strays.push({ row: old ?? after, position, problem: `"${op}" of a row that is not held` });
    }
    if (!after || this.#isVoid(after, position)) return;
    const taken = key && this.#find(key);
    if (taken && isRecovering && isCopiedAgain(event, taken.origin)) this.#remove(taken);
    else if (taken) this.strays.push({ row: after, position, problem: `"${op}" under a key that is held` });
    this.held.push({ row: after, position, origin: former?.origin ?? event });
  }

  #find(pattern) {
    return this.held.find(({ row }) => matches(row, pattern));
  }

  #remove(entry) {
    this.held.splice(this.held.indexOf(entry), 1);
  }
}

/**
 * Replays events into a replica for each table name, and drops those that come again. A resync either clears its
 * range on arrival or, with `byPosition`, voids events by their positions. Hypertail promises that both work.
 * Where Hypertail was killed between two times of catching up, each event between them has the `kills` so far.
 */
export function consume(events, { byPosition }) {
  const replicas = new Map();
  const seen = new Set();
  for (const event of events) {
    const { op, source } = event.value;
    const name = `${source.schema}.${source.table}`;
    if (op === 'm' || seen.has(idOf(event))) continue;
    seen.add(idOf(event));
    if (!replicas.has(name)) replicas.set(name, new Replica(byPosition));
    replicas.get(name).apply(event);
  }
  return replicas;
}
