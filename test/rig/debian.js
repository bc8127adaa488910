import { existsSync, lstatSync } from 'node:fs';
import { mkdir, readdir, readlink, rm, symlink, writeFile } from 'node:fs/promises';
import { basename, delimiter, dirname, join, relative } from 'node:path';
import { cached } from './cache.js';
import { run, scratchFolder } from './processes.js';

const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
const DEBIAN_RELEASE = /^(bullseye|bookworm|trixie|forky|sid|oldstable|stable|testing|unstable) (\S+)$/m;

/** Libraries that Debian keeps in folders of their own and finds through its alternatives or a run path. */
const LIBRARY_SUBFOLDERS = ['', 'blas', 'lapack', 'pulseaudio'];

/** Tools whose package or place does not follow from their name. */
const TOOLS = {
  chromium: { packages: ['chromium', 'fonts-dejavu-core'], path: 'usr/lib/chromium/chromium' },
  'nats-server': { path: 'usr/sbin/nats-server' },
  'redis-cli': { packages: ['redis-tools'] },
};

export function onPath(program) {
  return process.env.PATH.split(delimiter)
    .map((folder) => join(folder, program))
    .find((path) => existsSync(path));
}

/** The path of a program from Debian's stable release, installed into the cache on first use. */
export async function debianTool(name, options) {
  const { packages = [name], path = `usr/bin/${name}` } = { ...TOOLS[name], ...options };
  return join(await debianRoot('trixie', packages, [dirname(path)]), path);
}

/**
 * Unpacks packages with all that they depend on, libc included, into one cached folder, and points the
 * programs in `programFolders` at the libraries there. That needs no root and no particular release on the host.
 */
export function debianRoot(suite, packages, programFolders) {
  return cached(packages[0], [suite, packages, programFolders], async (draft, final) => {
    console.error(`Installing ${packages.join(', ')} from Debian ${suite} into ${final}`);
    const work = scratchFolder('apt');
    const archives = await download(suite, [...packages, 'patchelf'], work);
    await run('xargs', ['-0', '-P4', '-I{}', 'dpkg', '-x', '{}', draft], { input: archives.join('\0') });
    await rm(work, { recursive: true });
    await mergeLibraries(draft);
    await keepLinksInside(draft);
    await linkExtensions(draft);
    await relocate(draft, final, programFolders);
  });
}

async function download(suite, packages, work) {
  for (const folder of ['lists/partial', 'archives/partial', 'none']) {
    await mkdir(join(work, folder), { recursive: true });
  }
  const source = `deb [signed-by=${await keyring(work)} target=Packages] ${await mirror()} ${suite} main\n`;
  await writeFile(join(work, 'sources.list'), source);
  await writeFile(join(work, 'status'), '');
  // The machine's proxy settings stay in force. Its hooks do not: they would touch the system's own cache.
  const settings = `
    #clear APT::Update::Pre-Invoke; #clear APT::Update::Post-Invoke; #clear APT::Update::Post-Invoke-Success;
    Dir::Etc::SourceList "${work}/sources.list"; Dir::Etc::SourceParts "${work}/none";
    Dir::Etc::Preferences "${work}/preferences"; Dir::Etc::PreferencesParts "${work}/none";
    Dir::State::Lists "${work}/lists"; Dir::State::status "${work}/status"; Dir::Cache "${work}";
    Dir::State::extended_states "${work}/states"; Dir::Log "${work}";
    APT::Default-Release ""; APT::Update::Error-Mode "any"; Acquire::Retries "3"; Acquire::GzipIndexes "false";
    Debug::NoLocking "true";`;
  await writeFile(join(work, 'apt.conf'), settings.replaceAll('; ', ';\n'));
  const apt = (...args) => run('apt-get', ['-c', join(work, 'apt.conf'), '-q', ...args]);
  await apt('update');
  await apt('install', '--yes', '--download-only', '--no-install-recommends', ...packages);
  return debsIn(join(work, 'archives'));
}

async function debsIn(folder) {
  return (await readdir(folder)).filter((name) => name.endsWith('.deb')).map((name) => join(folder, name));
}

async function mirror() {
  if (!onPath('apt-get')) {
    throw new Error('The test servers need Docker or apt-get. docs/testing.md says how to name servers of your own.');
  }
  if (process.env.TEST_DEBIAN_MIRROR) return process.env.TEST_DEBIAN_MIRROR;
  const sources = await run('apt-get', ['indextargets', '--no-release-info', '--format', '$(RELEASE) $(REPO_URI)']);
  const address = DEBIAN_RELEASE.exec(sources)?.[2];
  if (!address) throw new Error("This machine's apt sources name no Debian mirror. Set TEST_DEBIAN_MIRROR to one.");
  return address;
}

/** Debian's signing keys. A derived distribution has them as a package, signed with its own keys. */
async function keyring(work) {
  if (existsSync(KEYRING)) return KEYRING;
  await run('apt-get', ['download', 'debian-archive-keyring'], { cwd: work });
  await run('dpkg', ['-x', ...(await debsIn(work)), join(work, 'keys')]);
  return join(work, 'keys', KEYRING);
}

/** Before Debian 13, some packages put their libraries in /lib, which an installed system links to /usr/lib. */
async function mergeLibraries(root) {
  const lib = join(root, 'lib');
  if (!lstatSync(lib, { throwIfNoEntry: false })?.isDirectory()) return;
  await run('cp', ['--archive', `${lib}/.`, join(root, 'usr/lib')]);
  await rm(lib, { recursive: true });
  await symlink('usr/lib', lib);
}

async function keepLinksInside(root) {
  const links = await run('find', [root, '-type', 'l', '-lname', '/*', '-print0']);
  for (const link of links.split('\0').filter(Boolean)) {
    const target = join(root, await readlink(link));
    await rm(link);
    await symlink(relative(dirname(link), target), link);
  }
}

/** PostGIS is packaged as `postgis-3.control`, and gets its plain name from a script that unpacking does not run. */
async function linkExtensions(root) {
  const files = await run('find', [join(root, 'usr/share'), '-path', '*/extension/*-[0-9].control', '-print0']);
  for (const file of files.split('\0').filter(Boolean))
    await symlink(basename(file), file.replace(/-\d(?=\.control$)/, ''));
}

async function relocate(draft, final, programFolders) {
  const found = await run('find', ['usr/lib', '-maxdepth', '2', '-path', '*/*-linux-gnu/ld-linux*'], { cwd: draft });
  const [loader] = found.split('\n');
  const libraries = dirname(loader);
  const patchelf = (...args) =>
    run(join(draft, loader), ['--library-path', join(draft, libraries), join(draft, 'usr/bin/patchelf'), ...args]);
  const runPath = [...LIBRARY_SUBFOLDERS.map((name) => join(final, libraries, name)), '$ORIGIN', '$ORIGIN/../lib'];

  // A library with a run path of its own ignores the program's, and these name a folder of the host.
  const withOwnPath = await run('find', [join(draft, libraries), '-type', 'f', '-name', 'libpulse*.so*', '-print0']);
  for (const library of withOwnPath.split('\0').filter(Boolean)) await patchelf('--remove-rpath', library);

  const folders = programFolders.map((folder) => join(draft, folder));
  const files = await run('find', [...folders, '-maxdepth', '1', '-type', 'f', '-perm', '-u+x', '-print0']);
  for (const file of files.split('\0').filter((path) => path && basename(path) !== 'patchelf')) {
    const isDynamicProgram = await patchelf('--print-interpreter', file).catch(() => false);
    if (!isDynamicProgram) continue;
    // Unlike a RUNPATH, an RPATH also holds for the libraries that the program loads, such as extensions.
    await patchelf('--force-rpath', '--set-rpath', runPath.join(':'), file);
    await patchelf('--set-interpreter', join(final, loader), file);
  }
}
