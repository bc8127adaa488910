import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Metrics } from '../../src/ops/metrics.ts';
import { busyStatus, samplesIn } from './support.js';

const render = (changes, runtime = true) => new Metrics({ runtime }).render(busyStatus(changes));

test('each figure of the status has its metric, however often it is scraped', async () => {
  const metrics = new Metrics({ runtime: false });
  metrics.observeSinkLatency(0.02);
  await metrics.render(busyStatus());
  expect(samplesIn(await metrics.render(busyStatus()))).toMatchObject({
    'hypertail_phase{phase="streaming"}': 1,
    'hypertail_phase{phase="standby"}': 0,
    hypertail_ready: 1,
    hypertail_healthy: 1,
    'hypertail_events_total{table="public.a",op="insert"}': 10,
    'hypertail_events_total{table="public.a",op="delete"}': 3,
    hypertail_transactions_total: 7,
    hypertail_largest_transaction_changes: 19,
    hypertail_lag_bytes: 1024,
    hypertail_lag_seconds: 1.5,
    hypertail_retained_wal_bytes: 4096,
    hypertail_reconnects_total: 2,
    hypertail_sink_available: 1,
    hypertail_sink_messages_total: 136,
    hypertail_sink_errors_total: 4,
    hypertail_dead_letters_total: 5,
    'hypertail_sink_latency_seconds_bucket{le="0.01"}': 0,
    'hypertail_sink_latency_seconds_bucket{le="0.025"}': 1,
    hypertail_snapshots_active: 1,
    'hypertail_snapshot_rows{table="public.a"}': 250_000,
    'hypertail_snapshot_estimated_rows{table="public.a"}': 1_000_000,
    'hypertail_snapshot_chunks_done{table="public.a"}': 3,
    'hypertail_snapshot_chunks{table="public.a"}': 12,
    'hypertail_snapshot_remaining_seconds{table="public.a"}': 15,
    'hypertail_capture_gaps{kind="no_replica_identity",table="public.b"}': 1,
    streamer_eventemitter_emitted_count: 136,
    streamer_replicationchannel_calls_insert: 30,
    streamer_replicationchannel_calls_deletes: 3,
    streamer_replicationchannel_calls_total: 33,
    streamer_snapshotter_records_total: 100,
  });
});

test('what is not known has no sample, and what is false is 0', async () => {
  const slot = { name: 'main', confirmedLsn: null, lagBytes: null, retainedWalBytes: null };
  const samples = samplesIn(await render({ slot, ready: false, stuck: 'no progress' }));
  expect(samples).toMatchObject({ hypertail_ready: 0, hypertail_healthy: 0 });
  expect(samples).not.toHaveProperty('hypertail_lag_bytes');
});

test('a table’s name stays text in a label', async () => {
  const text = await render({ events: [{ table: 'a"} 1\nforged{b="\\', op: 'insert', count: 1 }] });
  expect(text).toContain(String.raw`hypertail_events_total{table="a\"} 1\nforged{b=\"\\",op="insert"} 1`);
});

test('the process’s own metrics can be turned off', async () => {
  expect(samplesIn(await render()).process_resident_memory_bytes).toBeGreaterThan(1e7);
  expect(await render({}, false)).not.toMatch(/^(process|nodejs)_/m);
});

test('docs/monitoring.md lists exactly the metrics that there are', async () => {
  const page = readFileSync(new URL('../../docs/monitoring.md', import.meta.url), 'utf8');
  const namesIn = (text, pattern) => new Set([...text.matchAll(pattern)].map(([, name]) => name));
  expect(namesIn(page, /`((?:hypertail|streamer|process|nodejs)_\w+)`/g)).toEqual(
    namesIn(await render(), /^# TYPE (\w+)/gm),
  );
});
