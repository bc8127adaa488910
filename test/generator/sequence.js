import { seeded } from '../chaos/random.js';
import { OPERATIONS, ROUTINE } from './operations/index.js';
import { HYPERTABLES } from './operations/operation.js';

/**
 * What happens to the streamer after each phase of steps. All sequences of a batch share these events, and each
 * chooses at random which of its steps fall into which phase. The second kill meets a backlog, or the copies that follow.
 */
export const TIMELINE = ['catch up', 'stop', 'start', 'catch up', 'kill', 'start', 'kill', 'start', 'catch up'];
const FIRST_PHASES = [0, 0, 1, 1, 2, 2, 2, 3, 4, 4, 5, 5, 6];

/** A prime above the number of operations, so that a few consecutive seeds feature operations of all groups. */
const STRIDE = 1009;

/** On the full edition, one seed in so many has only routine work. */
const ROUTINE_EVERY = 9;

const KINDS = { hypertable: 12, space: 3, partitioned: 3, plain: 2 };
const KEYS = { primary: 8, none: 4, full: 6, 'primary-full': 1, index: 1 };

/**
 * The share of each group of operations, for each theme. A gap on a whole table would hide what other steps lose, so
 * only some themes draw operations that may give one.
 */
const THEMES = {
  columnstore: {
    weight: 10,
    needsColumnstore: true,
    exactOnly: true,
    shares: { writes: 4, columnstore: 6, chunks: 1 },
  },
  aggregates: {
    weight: 3,
    needsColumnstore: true,
    exactOnly: true,
    shares: { writes: 3, columnstore: 1, aggregates: 5, chunks: 1 },
  },
  exact: {
    weight: 4,
    exactOnly: true,
    shares: { writes: 5, columnstore: 2, chunks: 4, storage: 2, columns: 1, tables: 1, partitions: 3 },
  },
  anything: {
    weight: 3,
    shares: {
      writes: 6,
      columnstore: 3,
      chunks: 2,
      aggregates: 0.7,
      storage: 1,
      columns: 2,
      keys: 2,
      tables: 3,
      partitions: 3,
      publications: 1.5,
    },
  },
};

/** One of the first members of `entries`, each as likely as its second member says. */
function weighted(random, entries) {
  let rest = (random.between(0, 999_999) / 1e6) * entries.reduce((sum, [, weight]) => sum + weight, 0);
  return entries.find(([, weight]) => {
    rest -= weight;
    return rest < 0;
  })[0];
}

const isChosen = ({ name, group, onlyByName }, { only, without = [] }) =>
  !without.includes(name) &&
  !without.includes(group) &&
  (only?.includes(name) || (!onlyByName && (only?.includes(group) ?? true)));

const suits = ({ group, on, keys, changes }, { kind, key, compressible }) =>
  on.includes(kind) &&
  (keys?.includes(key) ?? true) &&
  !(changes && key === 'none') &&
  (compressible || group !== 'columnstore');

/** The operations that suit a table, each with its weight under a theme. */
function candidates(available, table, { shares, exactOnly }) {
  const suitable = available.filter(
    (one) => suits(one, table) && (!shares || (shares[one.group] && (one.exact || !exactOnly))),
  );
  // The sum starts above 0, so that the only suitable operation of a group does not get the group's whole share.
  const total = (group) => suitable.reduce((sum, one) => sum + (one.group === group ? one.weight : 0), 4);
  return suitable.map((one) => [one, shares ? (shares[one.group] * one.weight) / total(one.group) : one.weight]);
}

function drawTable(random, featured, isFull) {
  for (;;) {
    const kind = weighted(random, Object.entries(KINDS));
    const key = weighted(
      random,
      Object.entries(KEYS).filter(([one]) => one !== 'index' || kind !== 'partitioned'),
    );
    const compressible = isFull && HYPERTABLES.includes(kind) && random.chance(0.8);
    const table = {
      kind,
      key,
      compressible,
      compressed: compressible && random.chance(0.35),
      late: random.chance(0.12),
    };
    if (suits(featured, table) && Object.entries(featured.prefers).every(([trait, value]) => table[trait] === value))
      return table;
  }
}

function drawTheme(random, featured, table) {
  if (!featured.exact) return THEMES.anything;
  const possible = Object.values(THEMES).filter(({ needsColumnstore }) => table.compressible || !needsColumnstore);
  return weighted(
    random,
    possible.map((theme) => [theme, theme.weight]),
  );
}

/**
 * The sequence of a seed. A step has a number of its own, from which its arguments are drawn, so it stays the same
 * when shrinking takes others away. `joins` puts it into the transaction of the step before it.
 */
export function generate(seed, options) {
  const random = seeded(seed, 'sequence');
  const { isFull } = options;
  const only = options.only ?? (isFull && seed % ROUTINE_EVERY === 0 ? ROUTINE : undefined);
  const available = [...OPERATIONS.values()].filter(
    (one) => (isFull || !one.full) && isChosen(one, { ...options, only }),
  );
  if (available.length === 0)
    throw new Error('No operation is left. Choose others with --only and --without, or use the full edition.');
  // Consecutive seeds feature each operation in turn, so that a long run tries the rare ones too.
  const featured = available[(seed * STRIDE) % available.length];
  const table = drawTable(random, only === ROUTINE ? OPERATIONS.get('compression-policy') : featured, isFull);
  const choices = candidates(available, table, only ? {} : drawTheme(random, featured, table));
  const length = random.between(5, 12);
  const featuredAt = random.between(0, 3);
  let phase = FIRST_PHASES[random.between(0, FIRST_PHASES.length - 1)];
  const steps = Array.from({ length }, (_, index) => {
    if (index > 0 && phase < TIMELINE.length - 1 && random.chance(0.25)) phase++;
    const ending = weighted(
      random,
      Object.entries({ commit: 6, rollback: 1, prepare: 1, savepoint: 1, 'undone savepoint': 1 }),
    );
    return {
      number: index + 1,
      name: (index === featuredAt ? featured : weighted(random, choices)).name,
      phase,
      joins: random.chance(0.2),
      ending,
    };
  });
  return {
    seed,
    level: options.level ?? (random.chance(0.5) ? 'setup' : 'owner'),
    repair: options.repair ? options.repair === 'on' : seeded(seed, 'repair').chance(0.5),
    table,
    steps,
  };
}
