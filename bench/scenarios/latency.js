import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../../test/rig/index.js';
import { consumeKafka } from '../../test/support/destinations.js';
import { CONTENDERS, chosen } from '../contenders.js';
import { debeziumSettings } from '../debezium.js';
import { startUp } from '../drain.js';
import { withJob } from '../job.js';
import { quantile } from '../report.js';
import { record } from '../rounds.js';
import { numberOf, Tally } from '../tally.js';
import { usageOf } from '../usage.js';
import { insertRows, TABLE, WORKLOADS } from '../workloads.js';

const ROWS_PER_SECOND = 10_000;
const ROWS_PER_COMMIT = 100;
const WARM_UP_ROWS = 150_000;
const ROWS_PER_RUN = 40_000;

/** Writes on a fixed schedule, whatever has arrived, and notes when each COMMIT is sent and each row is consumed. */
class Stopwatch {
  written = 0;
  #committedMs = [];

  constructor(database, rows) {
    this.database = database;
    this.tally = new Tally(rows);
    this.delaysMs = new Float64Array(rows);
    this.insert = `BEGIN; ${insertRows(TABLE, '@series', rows)}`;
  }

  see = (key) => {
    const index = numberOf(key) - 1;
    this.delaysMs[index] = performance.now() - this.#committedMs[Math.floor(index / ROWS_PER_COMMIT)];
    this.tally.see(key);
  };

  /** Writes `rows` more and waits until they have arrived. Resolves to the rate of writing. */
  async write(rows) {
    const startMs = performance.now();
    for (let done = 0; done < rows; done += ROWS_PER_COMMIT) {
      const earlyMs = startMs + (done / ROWS_PER_SECOND) * 1000 - performance.now();
      if (earlyMs > 0) await sleep(earlyMs);
      await this.database.query(
        this.insert.replace('@series', `${this.written + 1}, ${this.written + ROWS_PER_COMMIT}`),
      );
      this.written += ROWS_PER_COMMIT;
      this.#committedMs.push(performance.now());
      await this.database.query('COMMIT');
    }
    const rate = rows / ((performance.now() - startMs) / 1000);
    await waitFor(() => this.tally.count >= this.written, { what: `${this.written} rows to be consumed` });
    return rate;
  }
}

async function measure(job, { warmUp, perRun, runs }) {
  await startUp(job);
  const watch = new Stopwatch(job.database, warmUp + perRun * runs);
  const flags = ['-u', '-f', '%k\n', '-X', 'fetch.wait.max.ms=100'];
  const consumer = await consumeKafka(job.target.sink.kafka.brokers, `${job.prefix}.${TABLE}`, watch.see, flags);
  try {
    await watch.write(warmUp);
    const results = [];
    while (results.length < runs) {
      const [before, from] = [{ ...usageOf(job.child.pid), at: job.seconds() }, watch.written];
      const rate = await watch.write(perRun);
      const { cpu, memory } = usageOf(job.child.pid);
      const delays = watch.delaysMs.slice(from, watch.written).sort();
      const [p50, p99, worst] = [0.5, 0.99, 1].map((share) => quantile(delays, share));
      results.push({ rate, p50, p99, worst, load: (100 * (cpu - before.cpu)) / (job.seconds() - before.at), memory });
    }
    watch.tally.check();
    return results;
  } finally {
    consumer.kill();
  }
}

export async function latency(lab) {
  const [warmUp, perRun] = [WARM_UP_ROWS, ROWS_PER_RUN].map(
    (rows) => lab.scaled(rows / ROWS_PER_COMMIT) * ROWS_PER_COMMIT,
  );
  const rows = [];
  for (const name of chosen(['kafka', 'debezium'], lab.options)) {
    const contender = CONTENDERS[name];
    const backlog = await lab.backlog({ ...WORKLOADS.narrow, load: () => [] }, 0);
    const sizes = { warmUp, perRun, runs: lab.options.runs };
    const run = () => withJob(lab, backlog, contender, { goal: 'latency' }, (job) => measure(job, sizes));
    const settings = contender.isHypertail ? contender.settings : debeziumSettings({ goal: 'latency' });
    rows.push(await record({ name, label: contender.label, settings, runs: [] }, run));
  }
  return [
    {
      title: `From COMMIT to a Kafka consumer: ${ROWS_PER_COMMIT} rows every 10 ms, ${perRun.toLocaleString('en')} to a run, in one warmed-up process`,
      columns: ['p99', 'p50', 'worst', 'rate', 'load', 'memory'],
      rows,
      ratios: [{ of: 'kafka', to: 'debezium', metrics: ['p99'], atMost: 0.5 }],
      ceilings: [{ of: 'kafka', metric: 'p99', under: 25 }],
    },
  ];
}
