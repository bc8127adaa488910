import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { capture } from '../rig/index.js';
import { FAULTS } from './faults.js';

const SCRIPT = fileURLToPath(new URL('chaos.js', import.meta.url));
const KINDS = Object.keys(FAULTS);
const SLOW = { timeout: 600_000 };

const chaos = (flags) => capture(process.execPath, [SCRIPT, ...flags.split(' ')]);

test('one fault of each kind loses, repeats and reorders nothing under exactly-once', SLOW, async () => {
  const { code, stdout, stderr } = await chaos(
    `--seed 1 --sink kafka --delivery exactly_once --faults ${KINDS.length} --changes 20000`,
  );

  expect(code, stdout + stderr).toBe(0);
  for (const kind of KINDS) expect(stdout).toContain(`${kind} 1`);
  expect(stdout).toContain('\n0 lost, 0 out of order, 0 repeated, 0 invented, 0 wrong\n');
});

test('the run fails with lost changes when the checkpoint confirms what the sink does not hold', SLOW, async () => {
  const { code, stdout, stderr } = await chaos(
    '--seed 1 --sink redis --only kill-hypertail-in-outage --faults 3 --changes 3000 --break-checkpoint',
  );

  expect(stdout, stderr).toMatch(/^[1-9]\d* lost/m);
  expect(code).toBe(1);
});
