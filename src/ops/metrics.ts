import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { VERSION } from '../version.ts';
import type { Phase, SnapshotProgress, Status } from './status.ts';

type Sample = readonly [labels: Record<string, string>, value: number | null];

interface Definition {
  type: 'counter' | 'gauge';
  name: string;
  help: string;
  labelNames: readonly string[];
  /** Null is a value that is not known, and gives no sample. */
  read(status: Status): number | boolean | null | readonly Sample[];
}

const define =
  (type: Definition['type']) =>
  (name: string, help: string, read: Definition['read'], labelNames: string[] = []): Definition => ({
    type,
    name,
    help,
    read,
    labelNames,
  });
const counter = define('counter');
const gauge = define('gauge');

const PHASES: readonly Phase[] = ['starting', 'standby', 'streaming', 'reconnecting', 'stopping'];

const snapshotGauge = (name: string, help: string, field: Exclude<keyof SnapshotProgress, 'table'>) =>
  gauge(name, help, ({ snapshots }) => snapshots.map((each) => [{ table: each.table }, each[field]]), ['table']);

const OWN: readonly Definition[] = [
  gauge(
    'hypertail_build_info',
    'Always 1; the labels say what is running.',
    ({ sink, slot }) => [[{ version: VERSION, node: process.versions.node, sink: sink.type, slot: slot.name }, 1]],
    ['version', 'node', 'sink', 'slot'],
  ),
  gauge(
    'hypertail_phase',
    '1 for the current phase, 0 for the others.',
    (status) => PHASES.map((phase) => [{ phase }, Number(phase === status.phase)]),
    ['phase'],
  ),
  gauge('hypertail_ready', '1 when changes committed from now on will be delivered.', ({ ready }) => ready),
  gauge('hypertail_healthy', '0 when the process is stuck and should be restarted.', ({ stuck }) => stuck === null),
  counter(
    'hypertail_events_total',
    'Changes that gave at least one message.',
    ({ events }) => events.map(({ table, op, count }) => [{ table, op }, count]),
    ['table', 'op'],
  ),
  counter('hypertail_transactions_total', 'Transactions read from the stream.', (status) => status.transactions),
  gauge(
    'hypertail_largest_transaction_changes',
    'Changes in the largest transaction so far.',
    (status) => status.largestTransaction,
  ),
  gauge(
    'hypertail_lag_bytes',
    'WAL between the confirmed position and the end of the log.',
    ({ slot }) => slot.lagBytes,
  ),
  gauge(
    'hypertail_lag_seconds',
    'Age of the oldest commit that the sink does not hold yet.',
    (status) => status.lagSeconds,
  ),
  gauge('hypertail_retained_wal_bytes', 'WAL that PostgreSQL keeps for the slot.', ({ slot }) => slot.retainedWalBytes),
  counter('hypertail_reconnects_total', 'Reconnections to PostgreSQL.', (status) => status.reconnects),
  gauge('hypertail_sink_available', '0 while the sink is failing.', ({ sink }) => sink.available),
  counter('hypertail_sink_messages_total', 'Messages that the sink holds durably.', ({ sink }) => sink.delivered),
  counter('hypertail_sink_errors_total', 'Failed attempts to write to the sink.', ({ sink }) => sink.errors),
  counter('hypertail_dead_letters_total', 'Events sent to the dead-letter topic.', ({ sink }) => sink.deadLetters),
  gauge('hypertail_snapshots_active', 'Snapshots that are not finished.', ({ snapshots }) => snapshots.length),
  snapshotGauge('hypertail_snapshot_rows', 'Rows copied so far.', 'rows'),
  snapshotGauge(
    'hypertail_snapshot_estimated_rows',
    'Rows to copy, by the statistics of the planner.',
    'estimatedRows',
  ),
  snapshotGauge('hypertail_snapshot_chunks_done', 'Chunks copied so far.', 'chunksDone'),
  snapshotGauge('hypertail_snapshot_chunks', 'Chunks to copy.', 'chunks'),
  snapshotGauge('hypertail_snapshot_remaining_seconds', 'Estimated time left.', 'secondsLeft'),
  gauge(
    'hypertail_capture_gaps',
    'Things that cannot be captured; hypertail check says how to fix them.',
    ({ gaps }) => gaps.map(({ kind, table }) => [{ kind, table }, 1]),
    ['kind', 'table'],
  ),
];

const total =
  (...ops: string[]) =>
  ({ events }: Status) =>
    events.reduce((sum, { op, count }) => (ops.includes(op) ? sum + count : sum), 0);

const CALLS = { insert: 'insert', updates: 'update', deletes: 'delete', truncates: 'truncate', messages: 'message' };

/** The names that dashboards made for the classic tool ask for. */
const CLASSIC: readonly Definition[] = [
  counter('streamer_eventemitter_emitted_count', 'Messages delivered.', ({ sink }) => sink.delivered),
  counter('streamer_replicationchannel_calls_total', 'Streamed changes.', total(...Object.values(CALLS))),
  ...Object.entries(CALLS).map(([name, op]) =>
    counter(`streamer_replicationchannel_calls_${name}`, `Streamed changes with op ${op}.`, total(op)),
  ),
  counter('streamer_replicationchannel_statistics_transactions', 'Transactions.', (status) => status.transactions),
  gauge(
    'streamer_replicationchannel_statistics_largestTransaction',
    'Most changes in one.',
    (status) => status.largestTransaction,
  ),
  gauge('streamer_snapshotter_records_total', 'Snapshot rows.', total('read')),
];

/** prom-client's default metrics sample the event loop every 10 ms, which would be most of an idle process's work. */
const RUNTIME: readonly Definition[] = [
  counter('process_cpu_seconds_total', 'User and system CPU time.', () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  }),
  gauge('process_resident_memory_bytes', 'Resident memory.', () => process.memoryUsage.rss()),
  gauge('process_start_time_seconds', 'When the process started.', () => Math.round(performance.timeOrigin / 1000)),
  gauge('nodejs_heap_size_used_bytes', 'JavaScript heap in use.', () => process.memoryUsage().heapUsed),
  gauge('nodejs_external_memory_bytes', 'Buffers outside the heap.', () => process.memoryUsage().external),
];

/** Everything but the latency is read from a `Status` when Prometheus asks, so it costs nothing in between. */
export class Metrics {
  readonly contentType = Registry.PROMETHEUS_CONTENT_TYPE;
  readonly #definitions: readonly Definition[];
  readonly #latency = new Histogram({
    name: 'hypertail_sink_latency_seconds',
    help: 'Time from handing a batch to the sink until it is durable.',
    buckets: [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30],
    registers: [],
  });

  constructor(options: { runtime: boolean }) {
    this.#definitions = [...OWN, ...CLASSIC, ...(options.runtime ? RUNTIME : [])];
  }

  observeSinkLatency(seconds: number): void {
    this.#latency.observe(seconds);
  }

  render(status: Status): Promise<string> {
    const registry = new Registry();
    registry.registerMetric(this.#latency);
    for (const { type, name, help, labelNames, read } of this.#definitions) {
      const reading = read(status);
      if (reading === null) continue;
      const options = { name, help, labelNames, registers: [registry] };
      const metric = type === 'counter' ? new Counter(options) : new Gauge(options);
      const samples: readonly Sample[] = typeof reading === 'object' ? reading : [[{}, Number(reading)]];
      for (const [labels, value] of samples) if (value !== null && Number.isFinite(value)) metric.inc(labels, value);
    }
    return registry.metrics();
  }
}
