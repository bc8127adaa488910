import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../../test/rig/index.js';
import { consumeKafka } from '../../test/support/destinations.js';
import { CONTENDERS } from '../contenders.js';
import { startUp } from '../drain.js';
import { hasFinished, withJob } from '../job.js';
import { quantile } from '../report.js';
import { record } from '../rounds.js';
import { numberOf } from '../tally.js';
import { usageOf } from '../usage.js';
import { STORED, TABLE, timeOf } from '../workloads.js';

const ROWS = 1_000_000;
const COMMIT_EVERY_MS = 10;
const PATIENCE_MS = 300_000;
/** A prime, by which the updates visit all parts of the table. */
const STRIDE = 104_729;

/** The update is what a copy may hold up, and with it all that follows. The insert after it is what is timed. */
function transaction(number, rows) {
  const old = ((number * STRIDE) % rows) + 1;
  return `BEGIN;
    UPDATE ${TABLE} SET battery = battery + 1 WHERE seq_no = ${old} AND time = ${timeOf(old, rows)};
    INSERT INTO ${TABLE} (seq_no, time) VALUES (${rows + 1 + number}, ${timeOf(rows, rows)})`;
}

/** Commits on a fixed schedule from the snapshot's first row until the consumer has had its last. */
async function measure(job) {
  const { database, backlog, target } = job;
  const { rows } = backlog;
  const [committedMs, delaysMs] = [[], new Map()];
  const isCopied = new Uint8Array(rows + 1);
  let copied = 0;
  const see = (key) => {
    const number = numberOf(key);
    const live = number - rows - 1;
    if (live >= 0 && !delaysMs.has(live)) delaysMs.set(live, performance.now() - committedMs[live]);
    if (live >= 0 || isCopied[number]) return;
    isCopied[number] = 1;
    copied++;
  };
  const flags = ['-u', '-f', '%k\n', '-X', 'fetch.wait.max.ms=100'];
  const consumer = await consumeKafka(target.sink.kafka.brokers, `${job.prefix}.${TABLE}`, see, flags);
  try {
    await startUp(job);
    const startMs = performance.now();
    do {
      if (performance.now() - startMs > PATIENCE_MS) throw new Error(`Only ${copied} rows were copied.`);
      await sleep(Math.max(0, startMs + committedMs.length * COMMIT_EVERY_MS - performance.now()));
      await database.query(transaction(committedMs.length, rows));
      committedMs.push(performance.now());
      await database.query('COMMIT');
    } while (copied < rows && !hasFinished(job));
    const rate = rows / ((performance.now() - startMs) / 1000);
    await waitFor(() => delaysMs.size === committedMs.length, { what: 'every live row to be consumed' });
    const delays = Float64Array.from(delaysMs.values()).sort();
    const [p50, p99, worst] = [0.5, 0.99, 1].map((share) => quantile(delays, share));
    return { p99, p50, worst, commits: delays.length, rate, memory: usageOf(job.child.pid).memory };
  } finally {
    consumer.kill();
    await job.stop();
    await database.query(`DELETE FROM ${TABLE} WHERE seq_no > ${rows}`);
  }
}

export async function live(lab) {
  const name = 'snapshot-newest';
  const contender = CONTENDERS[name];
  const backlog = await lab.backlog(STORED.plain, lab.scaled(ROWS));
  const row = { name, label: contender.label, settings: contender.settings, runs: [] };
  while (row.runs.length < lab.options.runs && !row.error) {
    await record(row, () => withJob(lab, backlog, contender, {}, measure));
  }
  // The slot that later runs start from now has changes to read.
  await lab.clear();
  return [
    {
      title: `From COMMIT to a Kafka consumer during a snapshot of ${backlog.rows.toLocaleString('en')} rows: an update and an insert every ${COMMIT_EVERY_MS} ms`,
      columns: ['p99', 'p50', 'worst', 'commits', 'rate', 'memory'],
      rows: [row],
      ceilings: [{ of: name, metric: 'p99', under: 1000 }],
    },
  ];
}
