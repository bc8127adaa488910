// Fills the cache ahead of the tests, so that on a new machine no large download counts against a test's time.
import { hasNats, natsProgram } from './brokers.js';
import { debianTool } from './debian.js';
import { kafkaRuntime } from './kafka.js';
import { pgbouncerProgram } from './pgbouncer.js';
import { programsOf } from './postgres.js';

const TOOLS = ['nats-server', 'redis-server', 'kcat', 'promtool', 'chromium'];

const downloads = [
  kafkaRuntime,
  ...['old', 'new'].map((edition) => () => programsOf(edition)),
  ...['old', 'new'].map((release) => () => pgbouncerProgram(release)),
  ...TOOLS.map((tool) => () => debianTool(tool)),
  ...(hasNats('new') ? [() => natsProgram('new')] : []),
];

for (const download of downloads) {
  await download().catch((error) => {
    console.error(`${error.message}\nTrying once more.`);
    return download();
  });
}
