import { join } from 'node:path';
import { expect, test } from 'vitest';
import { capture } from '../rig/index.js';
import { root } from '../support/build.js';

test('the demo shows each change under the hypertable’s name, and ends by itself', async () => {
  const { code, stdout, stderr } = await capture(process.execPath, [join(root, 'demo/demo.js')]);
  expect(code, stderr).toBe(0);

  const events = [...stdout.matchAll(/^ {2}(\w+) timescaledb\.public\.conditions .*"location":"(\w+)"/gm)];
  expect(events.map(([, operation, location]) => `${operation} ${location}`)).toEqual([
    ...['insert attic', 'insert cellar', 'insert garage', 'update attic', 'delete garage'],
    ...['insert garden', 'update garden'],
  ]);
});
