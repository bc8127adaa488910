import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'smol-toml';
import { capture, freePort, GiveUp, launch, scratchFolder, waitFor } from '../rig/index.js';

let configFolder;
let configCount = 0;

/** Writes a configuration object as TOML and returns the file's path. */
export function configFile(config) {
  configFolder ??= scratchFolder('config');
  const path = join(configFolder, `${++configCount}.toml`);
  writeFileSync(path, stringify(config));
  return path;
}

function invocation(config, { args = [], env, program = [process.execPath, compiled('cmd/hypertail.js')] }) {
  const [file, ...first] = program;
  const all = [...first, ...args, ...(config ? ['--config', configFile(config)] : [])];
  return { file, all, env: { ...process.env, ...env } };
}

/** The path of a file of the program that was compiled for this run. */
export const compiled = (path) => join(process.env.TEST_BUILD_DIR, path);

/** Runs a command such as `['setup', '--apply']` to its end, and resolves to `{ code, stdout, stderr }`. */
export function command(config, args, options = {}) {
  const { file, all, env } = invocation(config, { ...options, args });
  return capture(file, all, { env, cwd: options.cwd });
}

/** Runs `hypertail setup --apply`, which has to succeed. */
export async function applySetup(config, options = {}) {
  const { code, stderr } = await command(config, ['setup', '--apply', ...(options.args ?? [])], options);
  if (code !== 0) throw new Error(`hypertail setup ended with ${code}:\n${stderr}`);
}

/** Calls `onLine` with each whole line of a stream. What follows the last line break is not one. */
export function eachLine(stream, onLine) {
  let rest = '';
  stream.setEncoding('utf8').on('data', (text) => {
    const lines = text.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop();
    for (const line of lines) onLine(line);
  });
}

/** Starts the streamer on a free stats port. With the option `stdout`, a stdio value, its lines are not collected. */
export async function startHypertail(config, options = {}) {
  const port = config.stats?.port ?? (await freePort());
  const { file, all, env } = invocation({ ...config, stats: { ...config.stats, port } }, options);
  const child = launch(file, all, { env, cwd: options.cwd, stdio: ['ignore', options.stdout ?? 'pipe', 'pipe'] });
  const url = `http://127.0.0.1:${port}`;
  const [lines, rawLines] = [[], []];
  let stderr = '';
  let outcome;

  child.stderr.setEncoding('utf8').on('data', (text) => {
    stderr += text;
  });
  if (options.stdout === undefined) {
    eachLine(child.stdout, (line) => {
      rawLines.push(line);
      lines.push(JSON.parse(line));
    });
  }
  const exited = child.exited.then((result) => {
    outcome = result;
    return result;
  });

  /** Like `waitFor`, but gives up when the process ends, and shows its log on failure. */
  async function until(condition, waitOptions) {
    const check = async () => {
      const endedWith = outcome;
      const value = await Promise.resolve()
        .then(condition)
        .catch((error) => {
          if (endedWith === undefined) throw error;
        });
      if (!value && endedWith !== undefined) throw new GiveUp(`hypertail ended with ${endedWith}`);
      return value;
    };
    try {
      return await waitFor(check, { what: String(condition), ...waitOptions });
    } catch (error) {
      throw new Error(`${error.message}\n${stderr.slice(-6000)}`);
    }
  }

  async function isReady() {
    const response = await fetch(`${url}/readyz`, { signal: AbortSignal.timeout(5000) });
    await response.arrayBuffer();
    return response.ok;
  }

  function signal(name) {
    child.kill(name);
    return exited;
  }

  const streamer = {
    pid: child.pid,
    child,
    url,
    lines,
    rawLines,
    exited,
    get stderr() {
      return stderr;
    },
    get running() {
      return outcome === undefined;
    },
    until,
    ready: (waitOptions) => until(isReady, { what: '/readyz', ...waitOptions }).then(() => streamer),
    stop: () => signal('SIGTERM'),
    kill: () => signal('SIGKILL'),
  };
  return streamer;
}
