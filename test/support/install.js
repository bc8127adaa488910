// Runs before the commands that have to work on a fresh clone, so it may use nothing but Node.js itself.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';

const root = new URL('../..', import.meta.url);

if (!existsSync(new URL('node_modules/vitest', root))) {
  execFileSync('npm', ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'], {
    cwd: root,
    stdio: 'inherit',
  });
}
