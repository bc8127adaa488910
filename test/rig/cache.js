import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';

export const isRoot = process.getuid?.() === 0;

// PostgreSQL refuses to run as root, and the user that it runs as instead cannot read root's home.
const caches = isRoot ? '/var/cache' : (process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'));
const cacheFolder = process.env.TEST_CACHE_DIR ?? join(caches, 'hypertail-rig');

const pending = new Map();

/**
 * The folder that `fill(draft, final)` has filled, now or in an earlier run with the same `recipe`.
 * It appears by a rename, so that an interrupted or concurrent run never finds half of it.
 */
export function cached(name, recipe, fill) {
  const digest = createHash('sha256').update(JSON.stringify(recipe)).digest('hex').slice(0, 8);
  const final = join(cacheFolder, `${name}-${digest}`);
  if (!pending.has(final)) {
    const creation = create(final, fill);
    pending.set(final, creation);
    creation.catch(() => pending.delete(final));
  }
  return pending.get(final);
}

async function create(final, fill) {
  if (existsSync(final)) return final;
  await mkdir(cacheFolder, { recursive: true });
  const draft = await mkdtemp(`${final}.draft-`);
  try {
    await chmod(draft, 0o755);
    await fill(draft, final);
    await rename(draft, final).catch((error) => {
      if (!existsSync(final)) throw error;
    });
    return final;
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}
