// Measures the Kafka and NATS sinks beside the public API of their client libraries, with no database.
import { fileURLToPath } from 'node:url';
import { kafka, nats, run, uniqueName, waitFor } from '../../rig/index.js';
import build from '../../support/build.js';
import { destination } from '../../support/destinations.js';
import { parseOptions, runScript } from '../../support/script.js';

const SERVERS = { kafka, nats };
const CONTENDERS = ['library', 'at_least_once', 'exactly_once'];
const PUBLISHER = fileURLToPath(new URL('publisher.js', import.meta.url));

async function measure(type, server, contender, { events, batch, bytes, profile }) {
  const prefix = uniqueName();
  const place = await destination(type, server, { prefix, tables: ['public.m'] });
  const job = { contender, sink: place.sink, prefix, events, batchSize: batch, valueBytes: bytes, profile };
  const result = JSON.parse(await run(process.execPath, [PUBLISHER, JSON.stringify(job)]));
  async function isComplete() {
    let next = 0;
    await place.read((text) => {
      next = JSON.parse(text).n === next ? next + 1 : Number.NaN;
    });
    return next === events;
  }
  await waitFor(isComplete, { what: `each event of ${type} ${contender}, once and in order` });
  await place.remove();
  return result;
}

function summary(results, name, digits) {
  const sorted = results.map((result) => result[name]).sort((a, b) => a - b);
  const [least, median, most] = [0, sorted.length >> 1, -1].map((at) => sorted.at(at).toFixed(digits));
  return `${median} (${least} to ${most})`;
}

await runScript(async () => {
  const options = parseOptions('node test/sinks/clients/compare.js', {
    sinks: { help: 'which sinks', choices: Object.keys(SERVERS), many: true, default: Object.keys(SERVERS) },
    events: { help: 'events in a run', kind: 'count', default: 200_000 },
    batch: { help: 'events in a write', kind: 'count', default: 2000 },
    bytes: { help: 'size of a value', kind: 'count', default: 400 },
    runs: { help: 'runs of each contender', kind: 'count', default: 3 },
    profile: { help: 'also show where the time goes, by file', kind: 'flag' },
  });
  build();
  for (const type of options.sinks) {
    const server = await SERVERS[type]();
    const results = new Map(CONTENDERS.map((contender) => [contender, []]));
    for (let turn = 0; turn < options.runs; turn++) {
      for (const [contender, all] of results) all.push(await measure(type, server, contender, options));
    }
    for (const [contender, all] of results) {
      const figures = `${summary(all, 'rate', 0)} events/s, ${summary(all, 'cpuMicroseconds', 1)} µs of CPU each`;
      console.log([`${type} ${contender}: ${figures}`, ...all.at(-1).places].join('\n  '));
    }
  }
});
