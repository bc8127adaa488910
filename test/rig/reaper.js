// Outlives the process that started it and clears up after it. Its input ends when that process does,
// however it ends, which no exit handler could promise.
import { rmSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { signalProcess } from './docker.js';
import { waitFor } from './wait.js';

const signalByPid = new Map();
const folders = [];

for await (const line of createInterface({ input: process.stdin })) {
  const { pid, signal, folder } = JSON.parse(line);
  if (folder) folders.push(folder);
  else if (signal) signalByPid.set(pid, signal);
  else signalByPid.delete(pid);
}

for (const [pid, signal] of signalByPid) signalProcess(pid, signal);
const allGone = () => [...signalByPid.keys()].every((pid) => !signalProcess(pid, 0));
await waitFor(allGone, { timeoutMs: 10_000 }).catch(() => {
  for (const pid of signalByPid.keys()) signalProcess(pid, 'SIGKILL');
});
for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
