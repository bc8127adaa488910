import { CONTENDERS } from '../contenders.js';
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

export const stdout = scenario({
  title: 'Backlog to stdout',
  ...narrow,
  contenders: ['recvlogical', 'stdout'],
  ratios: [faster('stdout', 'recvlogical', 1.2)],
});

const toKafka = (atLeast) => ({
  title: 'Backlog to Kafka without schemas',
  contenders: ['kafka', 'debezium'],
  ratios: [faster('kafka', 'debezium', atLeast), { of: 'kafka', to: 'debezium', metrics: ['memory'], atMost: 0.25 }],
});

export const kafka = scenario({ ...toKafka(3), ...narrow });

export const single = scenario({ ...toKafka(2), workload: 'single', size: 200_000 });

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

export const once = scenario(
  {
    title: 'Exactly-once to Kafka',
    ...narrow,
    contenders: ['kafka', 'kafka-once'],
    ratios: [faster('kafka-once', 'kafka', 0.8)],
  },
  {
    title: 'Exactly-once to NATS and Redis',
    ...narrow,
    ...briefly(5, ['nats', 'nats-once', 'redis', 'redis-once']),
    ratios: [faster('nats-once', 'nats', 0.8), faster('redis-once', 'redis', 0.8)],
  },
);

export const workloads = scenario(
  ...Object.entries({ wide: 300_000, single: 200_000, mixed: 500_000, huge: 500_000 }).map(([workload, size]) => ({
    title: 'Workload',
    workload,
    size,
    contenders: ['recvlogical', 'stdout', 'kafka', 'debezium'],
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
