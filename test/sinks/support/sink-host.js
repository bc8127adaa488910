// Runs the compiled sink that its parent describes, so that the sink has a process and a standard output of its own.
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { compiled } from '../../support/program.js';

const load = (path) => import(pathToFileURL(compiled(`src/${path}.js`)));
const [{ configSchema }, { silentLogger }, { createSink }] = await Promise.all(
  ['config/schema', 'logger', 'sinks/index'].map(load),
);
let sink;
let controller;

const calls = {
  async make(settings) {
    const context = { log: silentLogger, streamId: 'test', topicPrefix: 'test', readOnly: false };
    sink = await createSink(configSchema.parse({ sink: settings }), context);
  },
  open: () => sink.open(new AbortController().signal),
  write(batch, isAborted) {
    controller = new AbortController();
    if (isAborted) calls.abort();
    return sink.write(batch, controller.signal);
  },
  abort: () => controller.abort(new Error('stopping')),
  close: () => sink.close(),
  loaded: () => Object.keys(createRequire(import.meta.url).cache),
};

process.on('disconnect', () => process.exit());
process.on('message', async ({ number, call, args }) => {
  try {
    process.send({ number, result: await calls[call](...args) });
  } catch ({ message, kind }) {
    process.send({ number, failure: { message, kind } });
  }
});
