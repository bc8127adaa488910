import { setTimeout as sleep } from 'node:timers/promises';
import { insertSpans, openShop, timeText } from '../../demo/attribution/shop.js';
import { TENANTS } from './load.js';

const TICK_MS = 100;
const PROBE_AHEAD_US = 3_600_000_000;

/**
 * Writes `rate` spans a second in ten transactions. Each has one probe, a span in a trace and an operation of its own,
 * an hour ahead so that asking for probes is cheap. Gives the time from each commit until the API showed its probe.
 */
export async function measureFreshness(service, source, { rate, seconds }) {
  const visit = openShop({ seed: Date.now() % 2 ** 30, tenants: TENANTS });
  const probeUs = Date.now() * 1000 + PROBE_AHEAD_US;
  const ticks = (seconds * 1000) / TICK_MS;
  const committedMs = [];
  const delaysMs = new Map();

  async function write() {
    const startMs = performance.now();
    let written = 0;
    for (let tick = 0; tick < ticks; tick++) {
      await sleep(Math.max(0, startMs + tick * TICK_MS - performance.now()));
      const spans = [{ ...visit(probeUs).at(-1), service: 'probe', operation: String(tick) }];
      while (written + spans.length < ((tick + 1) * rate * TICK_MS) / 1000) spans.push(...visit(Date.now() * 1000));
      // Taken before the statement, so that the delay is never too short.
      committedMs[tick] = performance.now();
      await insertSpans(source, spans);
      written += spans.length;
    }
    return (1000 * written) / Math.max(seconds * 1000, performance.now() - startMs);
  }

  async function sawAll() {
    const window = { start: timeText(probeUs), end: timeText(probeUs + 1) };
    const { results } = await service.ask({ ...window, group_by: 'operation', aggregate: 'count', limit: ticks });
    for (const { key } of results) if (!delaysMs.has(key)) delaysMs.set(key, performance.now() - committedMs[key]);
    return delaysMs.size === ticks;
  }

  const watching = service.until(sawAll, { intervalMs: TICK_MS, timeoutMs: 10_000 * seconds, what: 'every probe' });
  const [achievedRate] = await Promise.all([write(), watching]);
  return { achievedRate, delaysMs: [...delaysMs.values()] };
}
