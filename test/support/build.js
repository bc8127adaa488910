import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { removeAtExit } from '../rig/processes.js';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** Compiles the program for this run alone, so that runs never see each other's output or a stale one. */
export default function build() {
  const folder = `${root}.build-${process.pid}`;
  removeAtExit(folder);
  const flags = ['--noCheck', '--declaration', 'false', '--outDir', folder];
  execFileSync(`${root}node_modules/.bin/tsc`, flags, { cwd: root, stdio: 'inherit' });
  process.env.TEST_BUILD_DIR = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
