import { closeSync, constants, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { launch, run, scratchFolder, uniqueName, withUrl } from '../test/rig/index.js';
import { destination } from '../test/support/destinations.js';
import { Tally } from './tally.js';
import { bytesWritten } from './usage.js';
import { TABLE } from './workloads.js';

const PIPE_BYTES = 64 * 1024;

// A target has the `sink` settings that write to it, `watch(child)`, a `progress()` that only rises, `hold()` and
// `release()` for a stall, `check({ partial })`, which throws unless the changes have arrived, and `remove()`.
// Its `output`, if it has one, is the descriptor that becomes the contender's stdout.

function nothing({ backlog, contender }) {
  let child;
  let printed = '';
  let bytes = 0;
  return {
    endsByItself: true,
    isLocal: true,
    watch(started) {
      child = started;
      child.stdout.on('data', (data) => {
        printed += data;
      });
    },
    progress() {
      bytes = bytesWritten(child.pid) ?? bytes;
      return bytes;
    },
    check() {
      if (printed !== (contender.receipt?.(backlog.rows) ?? '')) throw new Error(`It printed "${printed}".`);
    },
  };
}

/** Reads a pipe into one buffer. With a new one for each read, collecting them would cost as much as the contender does. */
async function stdout({ backlog }) {
  const tally = new Tally(backlog.rows);
  const path = join(scratchFolder('stdout'), 'pipe');
  await run('mkfifo', [path]);
  const onread = {
    buffer: Buffer.alloc(PIPE_BYTES),
    callback: (size, bytes) => tally.readLines(bytes.subarray(0, size)),
  };
  const pipe = new Socket({ fd: openSync(path, constants.O_RDONLY | constants.O_NONBLOCK), writable: false, onread });
  const output = openSync(path, 'w');
  return {
    sink: { type: 'stdout' },
    output,
    isLocal: true,
    watch: () => pipe.resume(),
    progress: () => tally.count,
    hold: () => pipe.pause(),
    release: () => pipe.resume(),
    check: (options) => tally.check(options),
    remove() {
      closeSync(output);
      pipe.destroy();
    },
  };
}

async function broker({ lab, backlog, prefix, contender }) {
  const server = await lab.broker(contender.target);
  const place = await destination(contender.target, server, { prefix, tables: [TABLE] });
  return {
    sink: place.sink,
    watch: (child) => child.stdout.resume(),
    progress: place.count,
    hold: () => process.kill(server.pid(), 'SIGSTOP'),
    release: () => process.kill(server.pid(), 'SIGCONT'),
    async check(options) {
      const tally = new Tally(backlog.rows);
      await place.read(tally.see);
      tally.check(options);
    },
    remove: place.remove,
  };
}

async function prepareProgram(job) {
  const [file, args] = await job.contender.command(job);
  // A profile is written only at a clean stop. Otherwise none is waited for: some contenders take long over it.
  const signal = job.lab.options.profile && file === process.execPath ? 'SIGTERM' : 'SIGKILL';
  return () => {
    const child = launch(file, args, { stdio: ['ignore', job.output ?? 'pipe', 'pipe'] });
    return { child, stop: () => child.kill(signal) && child.exited };
  };
}

/** Starts a contender on a fresh copy of the backlog's slot and an empty target, and clears up after `use(job)`. */
export async function withJob(lab, backlog, contender, settings, use) {
  const { url } = backlog.database;
  const database = {
    ...backlog.database,
    url: contender.withoutTls ? withUrl(url, { search: 'sslmode=disable' }) : url,
  };
  const job = { lab, backlog, contender, database, prefix: uniqueName('bench'), ...settings };
  await backlog.rewind();
  const target = await ({ nothing, stdout }[contender.target] ?? broker)(job);
  const start = await (contender.prepare ?? prepareProgram)({ ...job, sink: target.sink, output: target.output });

  const startMs = performance.now();
  const { child, stop } = start();
  let stopped;
  const stopOnce = () => {
    stopped ??= stop();
    return stopped;
  };
  let log = '';
  child.stderr.removeAllListeners('data').on('data', (data) => {
    log = (log + data).slice(-3000);
  });
  target.watch(child);
  try {
    return await use({ ...job, target, child, stop: stopOnce, seconds: () => (performance.now() - startMs) / 1000 });
  } catch (error) {
    throw new Error(`${error.message}\n${log}`, { cause: error });
  } finally {
    await stopOnce();
    await target.remove?.();
  }
}

/** Throws if the contender has ended, unless it is one that does so by itself and it went well. */
export function hasFinished({ child, target }) {
  const outcome = child.exitCode ?? child.signalCode;
  if (outcome === null) return false;
  if (outcome !== 0 || !target.endsByItself) throw new Error(`It ended with ${outcome}.`);
  return true;
}
