import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { capture, scratchFolder } from '../rig/index.js';
import { root } from '../support/build.js';

test('the benchmark drains a small backlog with Hypertail and with pg_recvlogical', { timeout: 300_000 }, async () => {
  const out = scratchFolder('results');
  const flags = ['--workloads', 'narrow', '--percent', '1', '--runs', '1', '--out', out];
  const { code, stderr } = await capture(process.execPath, [join(root, 'bench/bench.js'), ...flags]);
  expect(code, stderr).toBe(0);

  const [table] = JSON.parse(readFileSync(join(out, 'results.json'), 'utf8')).scenarios.stdout.tables;
  expect(table.rows).toMatchObject(['recvlogical', 'stdout'].map((name) => ({ name, runs: [{ rows: 10_000 }] })));
});
