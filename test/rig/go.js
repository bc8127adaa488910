import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { cached } from './cache.js';
import { onPath } from './debian.js';
import { run, scratchFolder } from './processes.js';

/** The `go` on the path, if it has at least that version. */
function ownGo(least) {
  const go = onPath('go');
  const version = go && /go(\d[\d.]*)/.exec(spawnSync(go, ['version'], { encoding: 'utf8' }).stdout)?.[1];
  return version && version.localeCompare(least, 'en', { numeric: true }) >= 0 ? go : undefined;
}

async function condaGo(least) {
  const prefix = join(scratchFolder('go'), 'env');
  await run('micromamba', ['create', '--yes', '--prefix', prefix, '--channel', 'conda-forge', `go-nocgo>=${least}`]);
  return join(prefix, 'bin', 'go');
}

/** Whether a Go of at least that version is installed, or micromamba is there to fetch one. */
export const hasGo = (least) => Boolean(ownGo(least) ?? onPath('micromamba'));

/** The path of the program `name`, built from `module` (as `path@version`) into the cache on first use. */
export async function goProgram(name, module, leastGo) {
  const folder = await cached(name, module, async (draft, final) => {
    console.error(`Building ${module} into ${final}`);
    const env = { ...process.env, GOBIN: draft, CGO_ENABLED: '0' };
    await run(ownGo(leastGo) ?? (await condaGo(leastGo)), ['install', module], { env, cwd: draft });
  });
  return join(folder, name);
}
