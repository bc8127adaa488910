import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { removeAtExit } from '../rig/processes.js';

export const root = fileURLToPath(new URL('../..', import.meta.url));

const PAGE = 'src/attribution/page';

/**
 * Compiles the program for this run alone, so that runs never see each other's output or a stale one.
 * An error in one file does not stop tests that never load it; `npm run typecheck` is what refuses it.
 */
export default function build() {
  const folder = `${root}.build-${process.pid}`;
  removeAtExit(folder);
  const flags = ['--noCheck', '--declaration', 'false', '--outDir', folder];
  const { error } = spawnSync(`${root}node_modules/.bin/tsc`, flags, { cwd: root, stdio: ['ignore', 2, 2] });
  if (!existsSync(folder)) throw new Error('tsc wrote nothing. Run npm ci.', { cause: error });
  cpSync(join(root, PAGE), join(folder, PAGE), { recursive: true });
  process.env.TEST_BUILD_DIR = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
