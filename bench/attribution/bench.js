import { cpus, loadavg } from 'node:os';
import { pipelineConfig, startAttribution } from '../../test/attribution/support/service.js';
import { kafka, nats } from '../../test/rig/index.js';
import build from '../../test/support/build.js';
import { applySetup, command, startHypertail } from '../../test/support/program.js';
import { parseOptions, runScript } from '../../test/support/script.js';
import { measureFreshness } from './freshness.js';
import { measureLatest, measureQueries, percentile } from './queries.js';
import { loadedServer } from './server.js';

const FRESH_MS = 5000;

const options = parseOptions('Usage: npm run bench:attribution -- [options]', {
  spans: { help: 'spans over seven days', kind: 'count', default: 5_000_000 },
  keep: { help: 'a folder that keeps the loaded databases, so that the next run only measures' },
  measure: {
    help: 'what to measure',
    choices: ['queries', 'kafka', 'nats'],
    many: true,
    default: ['queries', 'kafka', 'nats'],
  },
  rate: { help: 'spans a second while freshness is measured', kind: 'count', default: 2000 },
  seconds: { help: 'for how long, on each broker', kind: 'count', default: 30 },
});

const ms = (value) => `${Math.round(value).toLocaleString('en')} ms`;
const spread = (values) => [50, 95, 100].map((percent) => ms(percentile(values, percent)));

function printTable(headings, rows) {
  const line = (cells) => `| ${cells.join(' | ')} |`;
  console.log(['', line(headings), `${'|---'.repeat(headings.length)}|`, ...rows.map(line)].join('\n'));
}

/** Runs `work` with the service on a broker of its own. */
async function withService({ source, store }, type, work) {
  const broker = await { kafka, nats }[type]({ dedicated: true });
  const config = pipelineConfig({ source, store, type, broker });
  const service = await (await startAttribution(config)).ready();
  try {
    return await work(service, config);
  } finally {
    await service.stop();
    await broker.kill();
  }
}

async function queries(databases) {
  const figures = await withService(databases, 'nats', (service) => measureQueries(service, databases.source));
  printTable(
    ['Window', 'Queries', 'Median', 'p95', 'Slowest', 'Target for p95', 'Straight from the source table'],
    figures.map(({ name, apiMs, targetMs, straightMs }) => {
      const straight = `${ms(Math.min(...straightMs))} to ${ms(Math.max(...straightMs))} (${straightMs.length} queries)`;
      return [name, apiMs.length, ...spread(apiMs), ms(targetMs), straight];
    }),
  );
  return figures.every(({ apiMs, targetMs }) => percentile(apiMs, 95) < targetMs);
}

function freshnessOn(databases, type) {
  return withService(databases, type, async (service, config) => {
    await applySetup(config);
    const streamer = await startHypertail(config);
    try {
      await streamer.ready();
      // The topic is made with its first event, and a deployment is past that.
      await measureFreshness(service, databases.source, { rate: 10, seconds: 2 });
      return {
        ...(await measureFreshness(service, databases.source, options)),
        latestMs: await measureLatest(service),
      };
    } finally {
      await streamer.stop();
      await command(config, ['teardown']);
    }
  });
}

async function freshness(databases, types) {
  const figures = [];
  for (const type of types) figures.push({ type, ...(await freshnessOn(databases, type)) });
  printTable(
    ['Broker', 'Spans/s', 'Probes', 'Median', 'p95', 'Slowest', 'Target', 'p95 of a query on those 30 s'],
    figures.map(({ type, achievedRate, delaysMs, latestMs }) => {
      const name = { kafka: 'Kafka', nats: 'NATS' }[type];
      return [
        name,
        Math.round(achievedRate).toLocaleString('en'),
        delaysMs.length,
        ...spread(delaysMs),
        ms(FRESH_MS),
        ms(percentile(latestMs, 95)),
      ];
    }),
  );
  return figures.every(
    ({ achievedRate, delaysMs }) => achievedRate > 0.98 * options.rate && Math.max(...delaysMs) < FRESH_MS,
  );
}

await runScript(async () => {
  build();
  const databases = await loadedServer(options);
  const machine = `${cpus().length} cores (${cpus()[0].model}), Node.js ${process.version}`;
  console.log(`${options.spans.toLocaleString('en')} spans on ${machine}, load average ${loadavg()[0].toFixed(1)}`);
  try {
    const types = options.measure.filter((name) => name !== 'queries');
    const isQuick = !options.measure.includes('queries') || (await queries(databases));
    const isFresh = types.length === 0 || (await freshness(databases, types));
    console.log(isQuick && isFresh ? '\nEvery target is met.' : '\nA target is missed.');
    return isQuick && isFresh;
  } finally {
    await databases.server.stop();
  }
});
