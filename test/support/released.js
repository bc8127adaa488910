import { spawnSync } from 'node:child_process';
import { symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { cached } from '../rig/cache.js';
import { run } from '../rig/processes.js';
import { root } from './build.js';

/** The release whose installations and stored state have to keep working. */
const COMMIT = 'a59e0bc85ee9d1edf9d6601bbfc29e218df6e45c';

const SOURCES = ['cmd', 'src', 'package.json', 'tsconfig.json'];

/** Whether the history has the released commit. A shallow clone or an unpacked archive does not. */
export const hasReleased = () => spawnSync('git', ['cat-file', '-e', `${COMMIT}^{tree}`], { cwd: root }).status === 0;

/** The `program` option that runs the released commit, with the packages that this checkout has installed. */
export async function releasedProgram() {
  const packages = join(root, 'node_modules');
  const folder = await cached('released', [COMMIT, packages], async (draft) => {
    await run('git', ['archive', '--output', join(draft, 'source.tar'), COMMIT, ...SOURCES], { cwd: root });
    await run('tar', ['-xf', 'source.tar'], { cwd: draft });
    await symlink(packages, join(draft, 'node_modules'));
    await run(join(packages, '.bin/tsc'), ['--noCheck', '--declaration', 'false'], { cwd: draft });
  });
  return [process.execPath, join(folder, 'dist/cmd/hypertail.js')];
}
