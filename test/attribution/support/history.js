// Seeded traces and what later happens to them. A span here has `start` and `end` in microseconds, and its labels.
import { createHash } from 'node:crypto';
import { seeded } from '../../chaos/random.js';

export const SECOND = 1_000_000;
export const HOUR = 3600 * SECOND;
export const DAY = 24 * HOUR;
export const MIDNIGHT = Date.UTC(2025, 2, 10) * 1000;

/** Traces gather round the edges of buckets of each width, where mistakes would show. */
export const MOMENTS = [0, 300 * SECOND, 2 * HOUR, 9.3 * HOUR, DAY, 1.5 * DAY, 2 * DAY].map((us) => MIDNIGHT + us);

export const LABEL_VALUES = {
  service: ['api', 'billing', 'db', 'Ünï "cödé" 🛒', "o'; DROP TABLE span; --"],
  operation: ['get', 'put', '100%_done', 'back\\slash'],
  endpoint: ['/a', '/b/:id', '/<b>', null],
  tenant: ['acme', '9007199254740993', '9007199254740992', null],
  error_class: ['Timeout', null, null, null],
  deployment: ['v1', 'v2', null],
  environment: ['prod', 'prod', 'staging'],
};

export function chooser(seed, stream) {
  const random = seeded(seed, stream);
  return { ...random, pick: (items) => items[random.between(0, items.length - 1)] };
}

/** Too large and too random for PostgreSQL to keep in the row, so an update that leaves it alone does not send it. */
const bulk = (seed) => createHash('shake256', { outputLength: 6000 }).update(String(seed)).digest('base64');

function generator(random) {
  let made = 0;
  const lengthUs = (most) => (random.chance(0.05) ? 0 : random.between(1, 10 ** random.between(1, most)));
  const labels = () => Object.fromEntries(Object.entries(LABEL_VALUES).map(([name, all]) => [name, random.pick(all)]));

  function trace() {
    const id = `00000000-0000-4000-8000-${String(++made).padStart(12, '0')}`;
    // Neighbours near the ends of the range, which a double cannot tell apart.
    const firstId = random.pick([2n ** 63n - 100_000n, -(2n ** 63n)]) + BigInt(made * 20);
    const spans = [];
    for (let count = random.between(1, 9); spans.length < count; ) {
      const parent = spans.length > 0 ? random.pick(spans) : null;
      const room = parent && Math.max(10, parent.end - parent.start);
      const start = parent
        ? parent.start + random.between(-Math.ceil(room / 10), room)
        : random.pick(MOMENTS) + random.pick([-1, 1]) * lengthUs(9);
      const end = start + (parent ? random.between(0, room) : lengthUs(10));
      spans.push({
        ...{ trace: id, id: firstId + BigInt(spans.length), parent: parent?.id ?? null, start, end },
        ...labels(),
        kind: random.pick(['server', 'client', 'internal', 'producer', 'consumer']),
        note: random.chance(0.1) ? bulk(start) : null,
      });
    }
    return spans;
  }

  const EDITS = [
    (span) => ({ end: span.start + lengthUs(9) }),
    // TimescaleDB refuses to move a row to another chunk.
    (span) => ({ start: Math.max(span.start - lengthUs(8), span.start - (span.start % DAY)) }),
    (span) => ({ end: random.pick([null, span.start - 1]) }),
    (_, siblings) => ({ parent: random.pick(siblings).id }),
    (span) => ({ kind: span.kind === 'consumer' ? 'server' : 'consumer' }),
    labels,
  ];
  return { trace, edit: (span, siblings) => ({ ...span, ...random.pick(EDITS)(span, siblings) }) };
}

/**
 * Steps of `{ op, before, after }`: inserts with children before parents, updates that also make cycles and malformed
 * spans, deletes, returns of deleted spans, one truncate early on, and two `snapshot`s, which hold the `rows` then.
 */
export function randomHistory(seed, length) {
  const random = chooser(seed, 'history');
  const { trace, edit } = generator(random);
  const table = new Map();
  const waiting = [];
  const steps = [];
  while (steps.length < length) {
    const rows = [...table.values()];
    const before = random.pick(rows);
    if (steps.length === Math.floor(length / 10)) {
      table.clear();
      steps.push({ op: 'truncate' });
    } else if ([0.4, 0.8].some((part) => steps.length === Math.floor(length * part))) {
      steps.push({ op: 'snapshot', rows });
    } else if (!before || random.chance(0.6)) {
      if (waiting.length < 20) waiting.push(...trace());
      const [after] = waiting.splice(random.between(0, waiting.length - 1), 1);
      table.set(after.id, after);
      steps.push({ op: 'insert', after });
    } else if (random.chance(0.75)) {
      const siblings = rows.filter((span) => span.trace === before.trace);
      const after = edit(before, siblings);
      table.set(after.id, after);
      steps.push({ op: 'update', before, after });
    } else {
      table.delete(before.id);
      if (random.chance(0.3)) waiting.push(before);
      steps.push({ op: 'delete', before });
    }
  }
  return steps;
}

/** A span for a written-out example. Its times are milliseconds after `MIDNIGHT`. */
export const spanAt = (id, parent, [startMs, endMs], more) => ({
  ...Object.fromEntries(Object.keys(LABEL_VALUES).map((name) => [name, null])),
  trace: '00000000-0000-4000-8000-000000000000',
  id: BigInt(id),
  parent: parent === null ? null : BigInt(parent),
  start: MIDNIGHT + startMs * 1000,
  end: endMs === null ? null : MIDNIGHT + endMs * 1000,
  service: `service ${id}`,
  operation: 'work',
  kind: 'server',
  note: null,
  ...more,
});

export const inserts = (spans) => spans.map((after) => ({ op: 'insert', after }));
