import { setTimeout as sleep } from 'node:timers/promises';
import { hasFinished, withJob } from './job.js';
import { SLOT } from './lab.js';
import { usageOf } from './usage.js';

const START_POLL_MS = 5;
const BROKER_POLL_MS = 40;
const LOCAL_POLL_MS = 10;

/** Kafka's offsets also count the markers of transactions, so the end is where they stand still. */
const STILL_SECONDS = 0.3;
const PATIENCE_SECONDS = 300;

const ACTIVE = 'SELECT FROM pg_replication_slots WHERE slot_name = $1 AND active';

/** Start-up ends when the contender takes the slot, or for a snapshot at its first row. */
export async function startUp(job) {
  const hasBegun = async () =>
    job.contender.readsTable ? (await job.target.progress()) > 0 : (await job.database.rows(ACTIVE, [SLOT])).length > 0;
  while (!hasFinished(job) && !(await hasBegun())) {
    if (job.seconds() > PATIENCE_SECONDS) throw new Error('It did not start.');
    await sleep(START_POLL_MS);
  }
  return { at: job.seconds(), progress: 0, cpu: 0, memory: 0, ...usageOf(job.child.pid) };
}

/** Samples until all has arrived, or for `limit` seconds. Only samples that show progress are kept. */
async function follow(job, first, { limit = Number.POSITIVE_INFINITY, stall }) {
  const { target, backlog } = job;
  const samples = [first];
  for (;;) {
    const last = samples.at(-1);
    const sample = { ...last, progress: await target.progress(), at: job.seconds(), ...usageOf(job.child.pid) };
    if (hasFinished(job)) return [...samples, sample];
    if (sample.progress > last.progress) {
      samples.push(sample);
      if (sample.at - first.at >= limit) return samples;
      if (stall && samples.length === 2) {
        target.hold();
        await sleep(stall * 1000);
        target.release();
      }
    } else if (!target.endsByItself && last.progress >= backlog.rows && sample.at - last.at > STILL_SECONDS) {
      return samples;
    } else if (sample.at - last.at > PATIENCE_SECONDS + (stall ?? 0)) {
      throw new Error(`It got no further than ${last.progress}.`);
    }
    await sleep(target.isLocal ? LOCAL_POLL_MS : BROKER_POLL_MS);
  }
}

function figures(samples, rows) {
  const [first, last] = [samples[0], samples.at(-1)];
  const middle = samples.findLast((sample) => sample.progress <= last.progress / 2);
  const laterRows = rows * (1 - middle.progress / (last.progress || 1));
  return {
    rows,
    rate: rows / (last.at - first.at),
    warmRate: laterRows / (last.at - middle.at),
    startUp: first.at,
    cpu: last.cpu - first.cpu,
    cpuPerRow: ((last.cpu - first.cpu) / rows) * 1e6,
    warmCpuPerRow: ((last.cpu - middle.cpu) / laterRows) * 1e6,
    memory: last.memory,
  };
}

/**
 * One run of one contender over a backlog. With `limit` it is stopped after that many seconds, and with `stall`
 * its sink takes nothing for that many seconds after the first rows. What a run with `isWarmUp` delivers is not checked.
 */
export function drain(lab, backlog, contender, options = {}) {
  return withJob(lab, backlog, contender, {}, async (job) => {
    const samples = await follow(job, await startUp(job), options);
    await job.stop();
    const rows = job.target.endsByItself ? backlog.rows : Math.min(samples.at(-1).progress, backlog.rows);
    if (!options.isWarmUp) await job.target.check({ partial: rows < backlog.rows });
    return figures(samples, rows);
  });
}
