import { setTimeout as sleep } from 'node:timers/promises';
import { pipelineConfig, startAttribution } from '../../test/attribution/support/service.js';
import { kafka, nats, postgres } from '../../test/rig/index.js';
import build from '../../test/support/build.js';
import { applySetup, startHypertail } from '../../test/support/program.js';
import { parseOptions, runScript } from '../../test/support/script.js';
import { insertSpans, openShop, SPANS_TABLE } from './shop.js';

const SLOW = { service: 'card-gateway', factor: 12 };
const TICK_MS = 500;
const VISITS_PER_TICK = 5;
const HISTORY_MS = 3_600_000;

const options = parseOptions('Usage: npm run demo:attribution -- [options]', {
  broker: { help: 'the broker', choices: ['nats', 'kafka'], default: 'nats' },
  port: { help: 'the page’s port; a free one when absent', kind: 'count' },
  healthy: { help: `seconds before ${SLOW.service} turns slow`, kind: 'count', default: 20 },
  seconds: { help: 'seconds after which the demo ends; at Ctrl-C when absent', kind: 'count' },
});

async function report(service) {
  const now = Date.now();
  const window = { start: new Date(now - 10_000).toISOString(), end: new Date(now).toISOString() };
  const { results } = await service.ask({ ...window, group_by: 'service', aggregate: 'sum' });
  const leader = (share) => {
    const [top] = results.toSorted((a, b) => b[share] - a[share]);
    return top ? `${top.key} (${top[share].toFixed(0)}%)` : 'none';
  };
  console.log(`  Last 10 s: most total time in ${leader('contribution_pct')}, most self time in ${leader('self_pct')}`);
}

async function trade(source, service, visit, signal) {
  const openedMs = Date.now();
  let slowdown = {};
  for (let tick = 1; !signal.aborted; tick++) {
    const seconds = (Date.now() - openedMs) / 1000;
    if (seconds >= (options.seconds ?? Number.POSITIVE_INFINITY)) return;
    if (seconds >= options.healthy && !slowdown[SLOW.service]) {
      slowdown = { [SLOW.service]: SLOW.factor };
      console.log(`\n${SLOW.service} turns ${SLOW.factor} times slower. Its callers only wait.`);
    }
    const startUs = (index) => (Date.now() - 1000 - (index * TICK_MS) / VISITS_PER_TICK) * 1000;
    await insertSpans(
      source,
      Array.from({ length: VISITS_PER_TICK }, (_, index) => visit(startUs(index), slowdown)).flat(),
    );
    if (tick % 20 === 0) await report(service);
    await sleep(TICK_MS);
  }
}

async function demonstrate(source, store) {
  const broker = await { kafka, nats }[options.broker]({ dedicated: true });
  const config = pipelineConfig({ source, store, type: options.broker, broker });
  await source.query(SPANS_TABLE);
  await applySetup(config);
  const programs = await Promise.all([startHypertail(config), startAttribution(config, options.port)]);
  const [, service] = await Promise.all(programs.map((program) => program.ready()));

  const visit = openShop({ seed: 1 });
  const nowMs = Date.now();
  const history = Array.from({ length: HISTORY_MS / 4000 }, (_, index) =>
    visit((nowMs - HISTORY_MS + index * 4000) * 1000),
  );
  await insertSpans(source, history.flat());
  await service.completeUntil(nowMs);
  console.log(`\nThe shop is open. See where its time goes at ${service.url}/?window=5m`);
  console.log('Ctrl-C ends the demo.\n');

  const stop = new AbortController();
  process.on('SIGINT', () => stop.abort());
  // Ctrl-C reaches the servers too, so what was under way may fail.
  await trade(source, service, visit, stop.signal).catch((error) => {
    if (!stop.signal.aborted) throw error;
  });
  await Promise.all(programs.map((program) => program.stop()));
}

await runScript(async () => {
  console.log(`Starting TimescaleDB, ${options.broker}, Hypertail and the service (the first run downloads servers)`);
  build();
  const server = await postgres('old', { dedicated: true });
  await demonstrate(await server.createDatabase(), await server.createDatabase({ timescale: false }));
});
