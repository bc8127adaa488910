import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { run, scratchFolder } from '../rig/index.js';
import { root } from '../support/build.js';
import { applySetup, command, hypertail, testDatabase, uniqueName } from '../support/index.js';

/** Without what `npm test` adds, which would lead the inner npm back to this checkout. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_(config_local_prefix|package|lifecycle)|INIT_CWD)/.test(name)),
);
const npm = (cwd, ...args) => run('npm', [...args, '--prefer-offline', '--no-audit', '--no-fund'], { cwd, env });

let repository;

// A repository of the files as they are now, committed or not, and without anything that git ignores.
beforeAll(async () => {
  repository = scratchFolder('repository');
  const listed = await run('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], { cwd: root });
  for (const path of listed.split('\0').filter((path) => path && existsSync(join(root, path)))) {
    cpSync(join(root, path), join(repository, path));
  }
  const settings = ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], ['commit', '--message', 'Copy']]) {
    await run('git', [...settings, ...args], { cwd: repository });
  }
});

async function tarball() {
  symlinkSync(join(root, 'node_modules'), join(repository, 'node_modules'));
  const printed = await npm(repository, 'pack', '--silent');
  return join(repository, printed.trim().split('\n').at(-1));
}

test.each([
  ['a git URL', () => `git+file://${repository}`],
  ['the tarball of npm pack', tarball],
])('installed from %s outside the checkout, hypertail streams', { timeout: 400_000 }, async (_, source) => {
  const cwd = scratchFolder('install');
  writeFileSync(join(cwd, 'package.json'), '{"private":true}');
  await npm(cwd, 'install', await source());
  const installed = { program: [join(cwd, 'node_modules/.bin/hypertail')], cwd };
  const { version } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  expect((await command(null, ['--version'], installed)).stdout).toContain(version);

  const database = await testDatabase('old');
  await database.query(`
    CREATE TABLE readings (time timestamptz PRIMARY KEY, value int);
    SELECT create_hypertable('readings', 'time')`);
  const config = {
    postgresql: { connection: database.url, replicationslot: { name: uniqueName() } },
    timescaledb: { hypertables: { includes: ['public.readings'] } },
  };
  await applySetup(config, installed);
  const streamer = await hypertail(config, installed);
  await streamer.ready();
  await database.query("INSERT INTO readings VALUES ('2025-01-01 00:00Z', 7)");
  await streamer.until(() => streamer.lines.length > 0);

  expect(await streamer.stop()).toBe(0);
  expect(streamer.lines).toMatchObject([{ payload: { op: 'c', after: { value: 7 }, source: { table: 'readings' } } }]);
});
