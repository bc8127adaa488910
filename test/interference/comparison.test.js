import { describe, expect, test } from 'vitest';
import { replay, rowsOf, summary } from '../e2e/support/replay.js';
import { APACHE, FULL, stage } from '../e2e/support/stage.js';
import { hasPostgres, postgres } from '../rig/index.js';
import { hasReleased, releasedProgram } from '../support/released.js';
import { Trial } from './support/trial.js';
import { BURST_TABLES, PLAIN_TABLES, replayedTables, schema, workload } from './support/workload.js';

const SEEDS = (process.env.TEST_INTERFERENCE_SEEDS ?? '1').split(',').map(Number);

// An open transaction holds up the creation of any slot on its server, so these tests share none with other files.
const servers = {};

/** Runs the workload in a new database, and resolves to its stage and to what went wrong. */
async function runWorkload(edition, mode, seed, program) {
  servers[edition] ??= postgres(edition, { dedicated: true });
  const full = FULL.includes(edition);
  const s = await stage(edition, {
    server: await servers[edition],
    sql: schema(full),
    level: mode === 'setup' ? 'complete' : 'converging',
    config: { postgresql: { tables: { includes: PLAIN_TABLES.map((table) => `public.${table}`) } } },
    program,
  });
  if (mode !== 'absent') await s.start();
  return { s, findings: await new Trial(s, { mode, seed }).run((trial) => workload(trial, full)) };
}

async function expectReplays(s, edition) {
  const tables = replayedTables(FULL.includes(edition));
  await s.settle(...tables);
  for (const table of tables) {
    const expected = { rows: await rowsOf(s.database, table), faults: [] };
    expect(expected.rows, table).not.toEqual([]);
    // Without setup, a dropped chunk is found by polling, which can be after the rest has settled.
    await expect.poll(() => replay(s.lines, table), { timeout: 30_000, message: table }).toEqual(expected);
  }
}

for (const edition of [...APACHE, ...FULL]) {
  describe.skipIf(!hasPostgres(edition, { dedicated: true })).each(SEEDS)(`${edition}, seed %i`, (seed) => {
    test('without Hypertail, every statement of the workload succeeds', async () => {
      expect((await runWorkload(edition, 'absent', seed)).findings).toEqual([]);
    });

    test('as owner, no statement fails or waits beyond the bounds, and a replay equals the tables', async () => {
      const { s, findings } = await runWorkload(edition, 'owner', seed);
      expect(findings).toEqual([]);
      await expectReplays(s, edition);
    });

    test('after setup the same holds, and chunks that are opened together deliver each change', async () => {
      const { s, findings } = await runWorkload(edition, 'setup', seed);
      expect(findings).toEqual([]);
      await expectReplays(s, edition);
      for (const table of BURST_TABLES) {
        const events = s.lines.filter(({ value }) => value.source.table === table).map(summary);
        expect(events.slice(0, 2)).toEqual([`c public.${table} 0/1=0`, `u public.${table} 0/1=1`]);
      }
    });
  });
}

test.skipIf(!hasReleased())(
  'the comparison finds the waits and refusals that the released program causes',
  async () => {
    const { findings } = await runWorkload('new', 'setup', 1, await releasedProgram());
    expect(findings).toContainEqual(
      expect.objectContaining({ session: expect.stringMatching(/^burst/), target: 'object pg_publication' }),
    );
    expect(findings).toContainEqual(expect.objectContaining({ session: 'ddl indexed', code: '55000' }));
  },
);
