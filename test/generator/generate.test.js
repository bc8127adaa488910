import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { capture } from '../rig/index.js';

const SCRIPT = fileURLToPath(new URL('generate.js', import.meta.url));

// One level and one setting of repair make one batch, which is compared before and after `hypertail repair`.
// Whether a doubt arises can depend on the moment of a kill, so no gap counts as a false alarm here.
test('30 random sequences, through a stop and two kills, differ only inside gaps', { timeout: 600_000 }, async () => {
  const flags = '--edition new --count 30 --level setup --repair off --any-gap --no-shrink';
  const { code, stdout, stderr } = await capture(process.execPath, [SCRIPT, ...flags.split(' ')]);

  expect(code, stdout + stderr).toBe(0);
  expect(Number(/^Steps: .*?effective (\d+)/m.exec(stdout)[1])).toBeGreaterThan(150);
  expect(stdout).not.toContain('Gaps: none');
});
