import { spawnSync } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { cached } from './cache.js';

const CONTAINER_PREFIX = 'hypertail-rig-';

/** Whether an engine answers. The answer goes into the environment, so that child processes need not ask. */
export function hasDocker() {
  process.env.TEST_DOCKER ??= spawnSync('docker', ['version'], { timeout: 10_000 }).status === 0 ? '1' : '0';
  return process.env.TEST_DOCKER === '1';
}

/**
 * A folder of scripts that each run one of an image's programs as if it were installed: on the host's network,
 * with the temporary folder at the same path. The rest of the rig then treats an image like a package.
 */
export function imagePrograms(image, programs, { uid = process.getuid(), gid = process.getgid() } = {}) {
  const flags = [
    `--rm --interactive --network host --name ${CONTAINER_PREFIX}$$ --user ${uid}:${gid}`,
    `--volume '${tmpdir()}:${tmpdir()}' --volume /etc/passwd:/etc/passwd:ro --env PGPASSWORD`,
  ].join(' ');
  return cached('image', [image, programs, flags], async (folder) => {
    for (const program of programs) {
      const script = `#!/bin/sh\nexec docker run ${flags} --entrypoint ${program} ${image} "$@"\n`;
      await writeFile(join(folder, program), script, { mode: 0o755 });
    }
  });
}

/** Signals a process and says whether it was there. Docker's client passes on every signal but SIGKILL. */
export function signalProcess(pid, signal) {
  if (signal === 'SIGKILL' && process.env.TEST_DOCKER === '1') spawnSync('docker', ['kill', CONTAINER_PREFIX + pid]);
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}
