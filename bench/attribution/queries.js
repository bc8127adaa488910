import { fractions, timeText } from '../../demo/attribution/shop.js';
import { DAY_US, DAYS, FIRST_US } from './load.js';
import { compare, straightSql } from './straight.js';

/** `straight` is how many of the queries also run on the source table, where the long ones take most of a minute. */
const WINDOWS = [
  { name: '30 s', lengthUs: 30e6, targetMs: 100, rounds: 10, straight: 20 },
  { name: '24 h', lengthUs: DAY_US, targetMs: 800, rounds: 2, straight: 4 },
  { name: '7 d', lengthUs: DAYS * DAY_US, targetMs: 4000, rounds: 2, straight: 2 },
];

const GROUPINGS = ['service', 'tenant', 'endpoint', 'operation'];
const AGGREGATES = ['sum', 'p99', 'p50', 'count', 'p95'];

/** Four and five have no common factor, so twenty queries in a row are every pair once. */
const PAIRS = GROUPINGS.length * AGGREGATES.length;

export const percentile = (values, percent) =>
  values.toSorted((a, b) => a - b)[Math.ceil((percent * values.length) / 100) - 1];

async function timed(work) {
  const start = performance.now();
  const result = await work();
  return [performance.now() - start, result];
}

const pairAt = (index) => ({
  group_by: GROUPINGS[index % GROUPINGS.length],
  aggregate: AGGREGATES[index % AGGREGATES.length],
});

/** The times of every pair, twice, on the last 30 seconds. */
export async function measureLatest(service) {
  const nowUs = Date.now() * 1000;
  const window = { start: timeText(nowUs - 30e6), end: timeText(nowUs) };
  const timesMs = [];
  while (timesMs.length < 2 * PAIRS)
    timesMs.push((await timed(() => service.ask({ ...window, ...pairAt(timesMs.length) })))[0]);
  return timesMs;
}

/** One query at a time, each on a window of its own that starts at a random microsecond. */
export async function measureQueries(service, source) {
  const random = fractions(7);
  const figures = [];
  for (const window of WINDOWS) {
    const [apiMs, straightMs] = [[], []];
    const asked = [];
    for (let index = 0; index < window.rounds * PAIRS; index++) {
      // Seven days would fit only at midnight, which is their easiest place, so they overhang by up to an hour.
      const fromUs = FIRST_US + Math.floor(random() * Math.max(DAYS * DAY_US - window.lengthUs, DAY_US / 24));
      const toUs = fromUs + window.lengthUs;
      const query = pairAt(index);
      const [ms, reply] = await timed(() => service.ask({ start: timeText(fromUs), end: timeText(toUs), ...query }));
      apiMs.push(ms);
      asked.push({ query: { fromUs, toUs, ...query }, reply });
    }
    for (const { query, reply } of asked.slice(0, window.straight)) {
      const [ms, rows] = await timed(() => source.rows(straightSql(query)));
      straightMs.push(ms);
      compare(reply, rows);
    }
    figures.push({ ...window, apiMs, straightMs });
  }
  return figures;
}
