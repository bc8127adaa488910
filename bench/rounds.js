import { CONTENDERS, chosen } from './contenders.js';
import { drain } from './drain.js';

/** Runs `measure`, which gives one run's figures or several, and notes them or its failure in `row`. */
export async function record(row, measure) {
  try {
    const runs = [await measure()].flat();
    row.runs.push(...runs);
    for (const run of runs) {
      const figures = Object.entries(run).map(([name, value]) => `${name} ${Number(value.toPrecision(4))}`);
      console.error(`  ${row.label}: ${figures.join(', ')}`);
    }
  } catch (error) {
    row.error = error.message.split('\n')[0];
    console.error(`  ${row.label} failed: ${error.message}`);
  }
  return row;
}

const coldRuns = new Map();

/** A contender whose process serves all its runs first gets one that does not count, except for its start-up. */
async function warmDrain(lab, backlog, contender, options) {
  if (!contender.warmUpSeconds) return drain(lab, backlog, contender, options);
  if (!coldRuns.has(contender)) {
    coldRuns.set(contender, await drain(lab, backlog, contender, { limit: contender.warmUpSeconds, isWarmUp: true }));
  }
  return { ...(await drain(lab, backlog, contender, options)), startUp: coldRuns.get(contender).startUp };
}

/**
 * A table's rows: each contender drains the backlog in turn, round after round, so that a slow minute of the machine
 * falls on all alike. `limits` gives contenders a number of seconds. Runs made for an earlier table are reused.
 */
export async function rounds(lab, backlog, names, { runs = lab.options.runs, limits = {}, stall } = {}) {
  const entries = chosen(names, lab.options).map((name) => {
    const options = { stall, limit: lab.options.unlimited ? undefined : limits[name] };
    const key = JSON.stringify([name, options]);
    const { label, settings } = CONTENDERS[name];
    if (!backlog.runs.has(key)) backlog.runs.set(key, { name, label, settings, runs: [] });
    return { row: backlog.runs.get(key), options };
  });
  for (let round = 0; round < runs; round++) {
    for (const { row, options } of entries) {
      if (row.error || row.runs.length > round) continue;
      await record(row, () => warmDrain(lab, backlog, CONTENDERS[row.name], options));
    }
  }
  return entries.map(({ row }) => row);
}
