import { spawn } from 'node:child_process';
import { chmodSync, chownSync, closeSync, mkdtempSync, openSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { signalProcess } from './docker.js';
import { GiveUp, waitFor } from './wait.js';

const children = new Set();
let reaper;

function tellReaper(message) {
  if (!reaper) {
    const script = fileURLToPath(new URL('reaper.js', import.meta.url));
    reaper = spawn(process.execPath, [script], { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
    reaper.unref();
    reaper.stdin.unref();
  }
  reaper.stdin.write(`${JSON.stringify(message)}\n`);
}

/** Has a folder deleted when this process ends. */
export function removeAtExit(folder) {
  tellReaper({ folder });
}

/** A new folder that is deleted when this process ends. `owner` is `{ uid, gid }`. */
export function scratchFolder(name = 'scratch', owner = {}) {
  const folder = mkdtempSync(join(tmpdir(), `hypertail-${name}-`));
  removeAtExit(folder);
  chmodSync(folder, 0o755);
  if (owner.uid !== undefined) chownSync(folder, owner.uid, owner.gid);
  return folder;
}

/**
 * Spawns a child that cannot outlive this process: it gets `lastSignal` then.
 * `child.exited` resolves to its exit code, or to the name of the signal that ended it.
 */
export function launch(file, args, { lastSignal = 'SIGKILL', ...options } = {}) {
  const child = spawn(file, args, options);
  child.exited = new Promise((resolve, reject) => {
    child.once('error', reject);
    child.once('close', (code, signal) => resolve(code ?? signal));
  });
  if (child.pid === undefined) return child;
  const entry = { child, lastSignal };
  children.add(entry);
  tellReaper({ pid: child.pid, signal: lastSignal });
  child.once('exit', () => {
    children.delete(entry);
    tellReaper({ pid: child.pid });
  });
  return child;
}

/** Ends every child of this process, so that a script can finish. */
export async function stopAll() {
  const running = [...children];
  for (const { child, lastSignal } of running) signalProcess(child.pid, lastSignal);
  await Promise.all(running.map(({ child }) => child.exited));
}

/** Runs a program to its end and resolves to `{ code, stdout, stderr }`. */
export async function capture(file, args, { input, ...options } = {}) {
  const child = launch(file, args, { ...options, stdio: [input === undefined ? 'ignore' : 'pipe', 'pipe', 'pipe'] });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
    });
  }
  // A program may end without reading its input; its exit code tells how that went.
  child.stdin?.on('error', () => {}).end(input);
  return { code: await child.exited, ...output };
}

/** Runs a program that has to succeed and resolves to its stdout. */
export async function run(file, args, options) {
  const { code, stdout, stderr } = await capture(file, args, options);
  if (code !== 0)
    throw new Error(`${basename(file)} ended with ${code}:\n${stdout.slice(-3000)}${stderr.slice(-3000)}`);
  return stdout;
}

/**
 * Starts a server that logs into `folder`, and waits until `isReady()`.
 * The controls that it returns keep the server's data and port across `stop` or `kill` and `start`.
 */
export async function startDaemon({ file, args, folder, isReady, options }) {
  const logFile = join(folder, 'server.log');
  const log = () => readFileSync(logFile, 'utf8');
  let child;
  const isRunning = () => child?.exitCode === null && child.signalCode === null;

  async function start() {
    if (isRunning()) return;
    const logOffset = child ? log().length : 0;
    const output = openSync(logFile, 'a');
    child = launch(file, args, { cwd: folder, ...options, stdio: ['ignore', output, output] });
    closeSync(output);
    if (child.pid === undefined) await child.exited;
    const check = () => {
      if (!isRunning()) throw new GiveUp(`${basename(file)} ended while starting:\n${log().slice(-4000)}`);
      return isReady(log().slice(logOffset));
    };
    await waitFor(check, { timeoutMs: 240_000, what: `${basename(file)} to start` });
  }

  async function stop(signal = 'SIGTERM') {
    if (isRunning()) signalProcess(child.pid, signal);
    await child.exited;
  }

  await start();
  return { folder, log, start, stop, kill: () => stop('SIGKILL'), pid: () => child.pid };
}
