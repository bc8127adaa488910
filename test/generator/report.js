import { OPERATIONS } from './operations/index.js';
import { operationsOf } from './shrink.js';

/** So many failures that were not shrunk are printed with their statements. */
const LONG_SCRIPTS = 2;

function tally(items) {
  const counts = new Map();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return [...counts].sort(([, a], [, b]) => b - a);
}

const list = (items) =>
  tally(items)
    .map(([item, count]) => `${item} ${count}`)
    .join(', ') || 'none';

/** How often each operation had an effect, of the times that it was tried, and why those that never had one did not. */
export function reportOperations(verdicts, { verbose }) {
  const outcomes = verdicts.flatMap((verdict) => verdict.outcomes);
  const counts = [...OPERATIONS.keys()].map((name) => {
    const tries = outcomes.filter(({ step }) => step.name === name);
    const misses = tries.filter(({ outcome }) => outcome !== 'effective');
    const reasons = tally(misses.map(({ outcome, reason }) => reason?.replace(/\d+/g, 'N') ?? outcome));
    return { name, tried: tries.length, effective: tries.length - misses.length, reasons };
  });
  const drawn = counts.filter(({ tried }) => tried > 0);
  console.log(`Steps: ${list(outcomes.map(({ outcome }) => outcome))}`);
  console.log(
    `Effective of tried: ${drawn.map(({ name, effective, tried }) => `${name} ${effective}/${tried}`).join(', ')}`,
  );
  for (const { name, effective, tried, reasons } of drawn) {
    if (effective > 0 && !(verbose && reasons.length > 0)) continue;
    const shown = reasons.slice(0, verbose ? 3 : 1).map(([reason]) => reason);
    console.log(`  ${effective > 0 ? '' : 'never effective: '}${name} ${effective}/${tried}: ${shown.join('; ')}`);
  }
  const undrawn = counts.filter(({ tried }) => tried === 0).map(({ name }) => name);
  console.log(`Not drawn: ${undrawn.length > 30 ? `${undrawn.length} operations` : undrawn.join(', ') || 'none'}\n`);
}

export function reportFailures(groups) {
  let longScripts = 0;
  for (const { example, members, isShrunk } of groups) {
    const { level, repair, table, seed } = example.sequence;
    const seeds = members.map(({ sequence }) => sequence.seed).join(',');
    console.log(
      `-- ${example.failure.toUpperCase()}: ${operationsOf(example).join(', ')}${isShrunk ? '' : ' (not shrunk)'}`,
    );
    console.log(
      `-- seed ${seed}: ${level}, repair ${repair ? 'on' : 'off'}, ${table.kind}, key ${table.key}; all seeds: ${seeds}`,
    );
    const showsScript = isShrunk || example.failure === 'breakdown' || ++longScripts <= LONG_SCRIPTS;
    const shown = example.details.slice(0, example.failure === 'breakdown' ? 8 : showsScript ? 4 : 1);
    for (const detail of shown) console.log(`--   ${detail}`);
    if (example.details.length > shown.length) console.log(`--   and ${example.details.length - shown.length} more`);
    // The streamer's events between two statements go on one line.
    if (showsScript)
      console.log(`${example.script.join('\n').replace(/(?<=^-- Hypertail: .*)\n-- Hypertail:/gm, ',')}\n`);
  }
}

export function reportTotals(server, verdicts) {
  const count = (test) => verdicts.filter(test).length;
  console.log(`${server.title}: ${verdicts.length} sequences in ${(performance.now() / 1000).toFixed(0)} s`);
  console.log(
    `${count(({ isExact }) => isExact)} had to be without a gap, ${count(({ isExcused }) => isExcused)} had a table under a standing limit`,
  );
  console.log(`Gaps: ${list(verdicts.flatMap(({ gaps }) => gaps))}`);
  console.log(`Failures: ${list(verdicts.map(({ failure }) => failure).filter(Boolean))}`);
}
