import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { Metrics } from '../../src/ops/metrics.ts';
import { busyStatus, samplesIn } from '../ops/support.js';
import { capture, debianTool, scratchFolder } from '../rig/index.js';

const pathOf = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url));
const read = (name) => readFileSync(pathOf(name), 'utf8');
const ALERTS = 'deploy/prometheus/alerts.yaml';
const rules = parse(read(ALERTS)).groups.flatMap((group) => group.rules);
const dashboard = JSON.parse(read('deploy/grafana/dashboard.json'));

const MINUTES = 40;
const scrape = (changes) => new Metrics({ runtime: true }).render(busyStatus(changes));

let promtool;
beforeAll(async () => {
  promtool = await debianTool('promtool');
});

async function accepts(args, input) {
  const { code, stdout, stderr } = await capture(promtool, args, { input });
  expect(code, stdout + stderr).toBe(0);
}

/** Runs promtool's rule tests. JSON is YAML. */
async function passes(tests) {
  const file = join(scratchFolder('promtool'), 'tests.yaml');
  writeFileSync(file, JSON.stringify({ rule_files: [pathOf(ALERTS)], evaluation_interval: '1m', tests }));
  await accepts(['test', 'rules', file]);
}

/** What Prometheus would store from the real metrics. An instance gives its status for a minute, or null when down. */
async function seriesOf(instances) {
  const series = new Map();
  for (const [i, statusAt] of instances.entries()) {
    for (let minute = 0; minute <= MINUTES; minute++) {
      const status = statusAt(minute);
      const samples = status ? { ...samplesIn(await scrape(status)), up: 1 } : { up: 0 };
      for (const [name, value] of Object.entries(samples)) {
        const labelled = name.replace(/(?:\{(.*)\})?$/, `{job="hypertail",instance="${i}",$1}`);
        if (!series.has(labelled)) series.set(labelled, Array(MINUTES + 1).fill('_'));
        series.get(labelled)[minute] = value;
      }
    }
  }
  return [...series].map(([name, values]) => ({ series: name, values: values.join(' ') }));
}

const { sink, slot, snapshots } = busyStatus();
const well = (changes) => (minute) => ({
  snapshots: [],
  gaps: [],
  ...(typeof changes === 'function' ? changes(minute) : changes),
});
const standby = well({ phase: 'standby', ready: false, sink: { ...sink, available: false } });

/** The one alert that must fire, if any, and the instances that cause it. */
const SCENARIOS = [
  [null, well(), standby],
  [null, well((minute) => ({ snapshots: [{ ...snapshots[0], rows: minute }] }))],
  ['HypertailDown', well(), () => null],
  ['HypertailNotStreaming', well({ phase: 'reconnecting', ready: false }), standby],
  ['HypertailStuck', well({ stuck: 'no progress' })],
  ['HypertailSinkUnavailable', well({ sink: { ...sink, available: false } })],
  ['HypertailLagging', well({ lagSeconds: 301 })],
  ['HypertailRetainedWalHigh', well({ slot: { ...slot, retainedWalBytes: 6 * 2 ** 30 } })],
  ['HypertailReconnecting', well((minute) => ({ reconnects: minute }))],
  ['HypertailDeadLetters', well((minute) => ({ sink: { ...sink, deadLetters: minute > 35 ? 1 : 0 } }))],
  ['HypertailCaptureGap', well({ gaps: busyStatus().gaps })],
  ['HypertailSnapshotStalled', well({ snapshots })],
];

test('promtool accepts the configuration with its rules, and the metrics of Hypertail’s own', async () => {
  await accepts(['check', 'config', pathOf('deploy/prometheus/prometheus.yml')]);
  // The classic tool's names break the naming rules.
  await accepts(['check', 'metrics'], (await scrape()).replace(/^(# \w+ )?streamer_.*\n/gm, ''));
});

test('each alert fires for its fault alone, and none for a well streamer with a standby', async () => {
  expect(SCENARIOS.map(([alert]) => alert).filter(Boolean)).toEqual(rules.map(({ alert }) => alert));
  const tests = SCENARIOS.map(async ([alert, ...instances]) => ({
    name: alert ?? 'well',
    interval: '1m',
    input_series: await seriesOf(instances),
    promql_expr_test: [
      {
        expr: 'group by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: `${MINUTES}m`,
        exp_samples: alert ? [{ labels: `{alertname="${alert}"}`, value: 1 }] : [],
      },
    ],
  }));
  await passes(await Promise.all(tests));
});

test('docs/monitoring.md lists exactly these alerts', () => {
  const listed = [...read('docs/monitoring.md').matchAll(/^\| `(Hypertail\w+)`/gm)].map(([, name]) => name);
  expect(listed).toEqual(rules.map(({ alert }) => alert));
});

test('the dashboard names only real metrics, and each of its queries finds data in them', async () => {
  const real = new Set(Object.keys(samplesIn(await scrape())).map((series) => series.replace(/\{.*/, '')));
  const named = JSON.stringify(dashboard).match(/\b(hypertail|process|nodejs)_\w+/g);
  expect(named.filter((name) => !real.has(name))).toEqual([]);

  const queries = dashboard.panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  const checks = queries.map((query) => ({
    expr: `group(${query.replace(/\$(job|instance)/g, '.*').replaceAll('$__rate_interval', '5m')})`,
    eval_time: '10m',
    exp_samples: [{ labels: '{}', value: 1 }],
  }));
  await passes([{ interval: '1m', input_series: await seriesOf([() => ({}), standby]), promql_expr_test: checks }]);
});
