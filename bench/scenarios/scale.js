import { startHypertail } from '../../test/support/program.js';
import { CONTENDERS } from '../contenders.js';
import { drain } from '../drain.js';
import { hypertailConfig, timed } from '../lab.js';
import { inBoundedMemory } from '../report.js';
import { record } from '../rounds.js';
import { spreadOver } from '../workloads.js';

const HYPERTABLES = 1000;
const ROWS_PER_COMMIT = 200;

async function secondsUntilReady(backlog) {
  await backlog.rewind();
  let streamer;
  const seconds = await timed(async () => {
    streamer = await startHypertail(hypertailConfig(backlog.database, { type: 'stdout' }), { stdout: 'ignore' });
    await streamer.ready({ timeoutMs: 600_000 });
  });
  await streamer.kill();
  return seconds;
}

export async function scale(lab) {
  const many = lab.scaled(HYPERTABLES);
  const rows = [];
  for (const [name, tables] of Object.entries({ few: 1, many })) {
    const workload = spreadOver(tables);
    const backlog = await lab.backlog(workload, 2 * many * ROWS_PER_COMMIT, ROWS_PER_COMMIT);
    const row = { name, label: `Hypertail, ${workload.title}`, runs: [] };
    while (row.runs.length < lab.options.runs && !row.error) {
      await record(row, async () => ({
        ready: await secondsUntilReady(backlog),
        firstReady: backlog.firstReadySeconds,
        setup: backlog.setupSeconds,
        ...(await drain(lab, backlog, CONTENDERS.stdout)),
      }));
    }
    rows.push(row);
  }
  return [
    {
      title: 'Many chunks, to stdout: each half of the rows visits every chunk',
      columns: ['rows', 'rate', 'warmRate', 'cpuPerRow', 'warmCpuPerRow', 'setup', 'firstReady', 'ready', 'memory'],
      rows,
      ratios: [{ of: 'many', to: 'few', metrics: ['cpuPerRow', 'warmCpuPerRow'] }],
      ceilings: [{ of: 'many', metric: 'ready', under: 10 }, inBoundedMemory('many')],
    },
  ];
}
