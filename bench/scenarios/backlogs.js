import { CONTENDERS } from '../contenders.js';
import { Lab } from '../lab.js';
import { inBoundedMemory } from '../report.js';
import { rounds } from '../rounds.js';
import { WORKLOADS } from '../workloads.js';

const MILLION = 1_000_000;
const COLUMNS = ['rows', 'rate', 'warmRate', 'startUp', 'cpu', 'cpuPerRow', 'memory'];

const faster = (of, to, atLeast) => ({ of, to, metrics: ['rate', 'warmRate'], atLeast });

/** One table: `contenders` on `size` changes of a workload. */
async function compare(lab, { title, workload, size, contenders, ratios, ...options }) {
  if (lab.options.workloads?.includes(workload) === false) return [];
  const backlog = await lab.backlog(WORKLOADS[workload], lab.scaled(size));
  return {
    title: `${title}: ${backlog.rows.toLocaleString('en')} changes, ${WORKLOADS[workload].title}`,
    columns: COLUMNS,
    rows: await rounds(lab, backlog, contenders, options),
    ratios,
    ceilings: contenders.filter((name) => CONTENDERS[name].isHypertail).map(inBoundedMemory),
  };
}

/** A scenario of several such tables. `long` ones are run `--long-runs` times. */
const scenario =
  (...tables) =>
  async (lab) => {
    const results = [];
    for (const { long, ...table } of tables) {
      results.push(await compare(lab, { ...table, runs: lab.options[long ? 'long-runs' : 'runs'] }));
    }
    return results.flat();
  };

const narrow = { workload: 'narrow', size: MILLION };

const toStdout = {
  title: 'Backlog to stdout',
  contenders: ['recvlogical', 'stdout'],
  ratios: [faster('stdout', 'recvlogical', 1.5)],
};

export const stdout = scenario({ ...toStdout, workload: 'huge', size: MILLION }, { ...toStdout, ...narrow });

const overTls = scenario({ ...toStdout, ...narrow, title: 'Over TLS', ratios: [faster('stdout', 'recvlogical')] });

/** It has a server of its own, because most contenders would take TLS wherever it is on offer. */
export async function tls({ options }) {
  const lab = await Lab.open(options, { tls: true });
  return overTls(lab).finally(() => lab.clear().then(() => lab.server.stop()));
}

export const kafka = scenario({
  title: 'Backlog to Kafka without schemas',
  ...narrow,
  contenders: ['recvlogical', 'kafka', 'kafka-once', 'debezium'],
  limits: { debezium: 10 },
  ratios: [
    faster('kafka', 'recvlogical', 1),
    faster('kafka', 'debezium', 2),
    faster('kafka-once', 'kafka', 0.8),
    { of: 'kafka', to: 'debezium', metrics: ['memory'], atMost: 0.25 },
  ],
});

const briefly = (seconds, contenders) => ({
  contenders,
  limits: Object.fromEntries(contenders.map((name) => [name, seconds])),
});

export const classic = scenario({
  title: 'Backlog in the classic format, with schemas',
  ...narrow,
  ...briefly(3, ['kafka-classic', 'streamer-kafka', 'nats-classic', 'streamer-nats']),
  ratios: [faster('kafka-classic', 'streamer-kafka', 5), faster('nats-classic', 'streamer-nats', 5)],
});

export const once = scenario({
  title: 'Exactly-once to NATS and Redis',
  ...narrow,
  ...briefly(5, ['nats', 'nats-once', 'redis', 'redis-once']),
  ratios: [faster('nats-once', 'nats', 0.8), faster('redis-once', 'redis', 0.8)],
});

export const workloads = scenario(
  ...Object.entries({ wide: 300_000, single: 200_000, mixed: 500_000, huge: 500_000 }).map(([workload, size]) => ({
    title: 'Workload',
    workload,
    size,
    contenders: ['recvlogical', 'stdout', 'kafka', 'debezium'],
    limits: { debezium: 10 },
    ratios: [faster('stdout', 'recvlogical'), faster('kafka', 'recvlogical'), faster('kafka', 'debezium')],
  })),
);

const STALL_SECONDS = 15;

export const stalled = scenario({
  title: `A sink that stalls for ${STALL_SECONDS} s, which the rate includes`,
  workload: 'huge',
  size: 10 * MILLION,
  long: true,
  contenders: ['stdout'],
  stall: STALL_SECONDS,
});

export const frozen = scenario({
  title: `A Kafka that is frozen for ${STALL_SECONDS} s, which the rate includes`,
  workload: 'huge',
  size: 10 * MILLION,
  long: true,
  contenders: ['kafka'],
  stall: STALL_SECONDS,
});

const copying = {
  title: 'Snapshot',
  workload: 'huge',
  contenders: ['copy', 'snapshot'],
  ratios: [faster('snapshot', 'copy', 0.6)],
};

export const snapshot = scenario({ ...copying, size: 10 * MILLION, long: true }, { ...copying, size: MILLION });
