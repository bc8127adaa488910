/** How many failures are shrunk side by side. */
const WAVE = 6;

const SIMPLEST_TABLE = { late: false, compressed: false };

const without = (sequence, numbers) => ({
  ...sequence,
  steps: sequence.steps.filter(({ number }) => !numbers.includes(number)),
});

/** Fewer steps count most, then fewer transactions of several steps, a simpler table, and fewer phases. */
function sizeOf({ steps, table }) {
  const oddities = Object.keys(SIMPLEST_TABLE).filter((trait) => table[trait]).length;
  return (
    steps.length * 100 +
    steps.filter(({ joins }) => joins).length +
    oddities +
    new Set([0, ...steps.map(({ phase }) => phase)]).size
  );
}

/** Smaller sequences to try. `needless` has steps that could each be left out, and so perhaps all together. */
function candidatesOf(sequence, needless, isFirstRound) {
  const numbers = sequence.steps.map(({ number }) => number);
  const rest = needless.filter((number) => numbers.includes(number));
  const withSteps = (change) => ({ ...sequence, steps: sequence.steps.map((step) => ({ ...step, ...change })) });
  const simpler = [
    withSteps({ joins: false }),
    withSteps({ phase: 0 }),
    { ...sequence, table: { ...sequence.table, ...SIMPLEST_TABLE } },
  ];
  const all = [
    ...numbers.map((number) => ({ ...without(sequence, [number]), removed: number })),
    ...(isFirstRound ? sequence.steps.map((step) => ({ ...sequence, steps: [{ ...step, joins: false }] })) : []),
    ...rest.slice(1).map((_, index) => without(sequence, rest.slice(0, index + 2))),
    ...(numbers.length <= 4 ? simpler : []),
  ];
  return all.filter((candidate) => candidate.steps.length > 0 && sizeOf(candidate) < sizeOf(sequence));
}

async function shrinkTogether(verdicts, run, hasTime) {
  const states = verdicts.map((best) => ({ best, needless: [], isDone: false }));
  for (let round = 0; hasTime() && states.some(({ isDone }) => !isDone); round++) {
    const open = states.filter(({ isDone }) => !isDone);
    const tries = open.map(({ best, needless }) =>
      candidatesOf({ ...best.sequence, removed: null }, needless, round === 0),
    );
    const results = await run(tries.flat());
    for (const [index, state] of open.entries()) {
      const failing = results.filter(
        ({ sequence, failure }) => tries[index].includes(sequence) && failure === state.best.failure,
      );
      state.needless = failing.map(({ sequence }) => sequence.removed).filter(Boolean);
      state.best = failing.sort((a, b) => sizeOf(a.sequence) - sizeOf(b.sequence))[0] ?? state.best;
      state.isDone = failing.length === 0;
    }
  }
  return states.map(({ best }) => best);
}

export const operationsOf = ({ sequence }) => [...new Set(sequence.steps.map(({ name }) => name))];

/**
 * Groups failed verdicts as `{ example, members, isShrunk }`, the shortest first. A failure that has all operations of
 * a shrunk one is taken for the same and is not shrunk itself, so one fault can hide another until it is fixed.
 */
export async function groupFailures(failures, run, hasTime) {
  const groups = [];
  const join = (verdict, operations) => {
    const group = groups.find(
      ({ example }) =>
        example.failure === verdict.failure && operationsOf(example).every((name) => operations.includes(name)),
    );
    group?.members.push(verdict);
    return Boolean(group);
  };
  let rest = failures
    .filter(({ failure }) => failure !== 'breakdown')
    .sort((a, b) => sizeOf(a.sequence) - sizeOf(b.sequence));
  while (rest.length > 0 && hasTime()) {
    // Sequences of one level and one setting of repair can share their batches.
    const [{ level, repair }] = rest.map(({ sequence }) => sequence);
    const wave = rest.filter(({ sequence }) => sequence.level === level && sequence.repair === repair).slice(0, WAVE);
    for (const [index, example] of (await shrinkTogether(wave, run, hasTime)).entries()) {
      if (!join(wave[index], operationsOf(example))) groups.push({ example, members: [wave[index]], isShrunk: true });
    }
    rest = rest.filter((verdict) => !wave.includes(verdict) && !join(verdict, operationsOf(verdict)));
  }
  const breakdowns = failures.filter(({ failure }) => failure === 'breakdown');
  const causes = [...new Set(breakdowns.map(({ details }) => details[0]))].map((cause) =>
    breakdowns.filter(({ details }) => details[0] === cause),
  );
  return [
    ...groups,
    ...[...causes, ...rest.map((verdict) => [verdict])].map((members) => ({
      example: members[0],
      members,
      isShrunk: false,
    })),
  ];
}
