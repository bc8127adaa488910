import { readFileSync } from 'node:fs';

/** The unit of the times in /proc, on every architecture that Node.js runs on. */
const TICKS_PER_SECOND = 100;

const read = (pid, file) => readFileSync(`/proc/${pid}/${file}`, 'latin1');

/** A process's CPU seconds and peak resident memory so far, or null if it has ended. */
export function usageOf(pid) {
  try {
    const [user, system] = read(pid, 'stat').split(') ').at(-1).split(' ').slice(11, 13);
    const [, peakKib] = /VmHWM:\s*(\d+)/.exec(read(pid, 'status'));
    return { cpu: (Number(user) + Number(system)) / TICKS_PER_SECOND, memory: (peakKib * 1024) / 1e6 };
  } catch {
    return null;
  }
}

/** How many bytes a process has written, or null if it has ended. */
export function bytesWritten(pid) {
  try {
    return Number(/wchar: (\d+)/.exec(read(pid, 'io'))[1]);
  } catch {
    return null;
  }
}
