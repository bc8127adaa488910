import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { launch } from '../../rig/index.js';

/** A sink in a process of its own, whose standard output is the stdio value `stdout`. */
export async function hostedSink(settings, stdout = 'ignore') {
  const script = fileURLToPath(new URL('sink-host.js', import.meta.url));
  const options = { stdio: ['ignore', stdout, 'inherit', 'ipc'], serialization: 'advanced' };
  const child = launch(process.execPath, [script], options);
  onTestFinished(() => void child.kill('SIGKILL'));
  const answers = [];
  child.on('message', (answer) => answers[answer.number](answer));

  async function ask(call, ...args) {
    const { result, failure } = await new Promise((resolve) => {
      child.send({ number: answers.push(resolve) - 1, call, args });
    });
    if (failure) throw Object.assign(new Error(), failure);
    return result;
  }
  await ask('make', settings);
  return {
    child,
    open: () => ask('open'),
    write: (batch, signal) => ask('write', batch, signal?.aborted),
    abort: () => ask('abort'),
    close: () => ask('close'),
    loaded: () => ask('loaded'),
  };
}
