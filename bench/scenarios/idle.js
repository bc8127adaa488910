import { setTimeout as sleep } from 'node:timers/promises';
import { uniqueName } from '../../test/rig/index.js';
import { KEYS, kinesisEmulator, sqsEmulator } from '../../test/sinks/support/aws.js';
import { webServer } from '../../test/sinks/support/receiver.js';
import { destination } from '../../test/support/destinations.js';
import { applySetup, startHypertail } from '../../test/support/program.js';
import { hypertailConfig } from '../lab.js';
import { record } from '../rounds.js';
import { usageOf } from '../usage.js';
import { insertRows, TABLE, WORKLOADS } from '../workloads.js';

const SETTLE_MS = 10_000;
const RUN_MS = 6000;

const broker = (type) => async (lab, prefix) => {
  const { sink, remove } = await destination(type, await lab.broker(type), { prefix, tables: [TABLE] });
  return { settings: sink[type], close: remove };
};

/** Each starts a place to write to. */
const SINKS = {
  stdout: async () => ({ settings: {} }),
  kafka: broker('kafka'),
  nats: broker('nats'),
  redis: broker('redis'),
  async http() {
    const { url, close } = await webServer(async () => [204, {}, '']);
    return { settings: { url }, close };
  },
  async kinesis(_, name) {
    const { url, close } = await kinesisEmulator();
    return { settings: { stream: { name }, aws: { ...KEYS, endpoint: url } }, close };
  },
  async sqs(_, name) {
    const { url, createQueue, close } = await sqsEmulator();
    return { settings: { queue: { url: await createQueue(name) }, aws: { ...KEYS, endpoint: url } }, close };
  },
};

/** A streamer that has delivered one row, so that its connections are open. `undo` collects how to clear up. */
async function idleStreamer(lab, type, undo) {
  const name = uniqueName('idle');
  const database = await lab.server.createDatabase();
  undo.push(database.drop);
  for (const sql of WORKLOADS.narrow.prepare()) await database.query(sql);
  const { settings, close } = await SINKS[type](lab, name);
  undo.push(close);
  const config = hypertailConfig(database, { type, [type]: settings }, { prefix: name, replicationslot: { name } });
  await applySetup(config);
  const streamer = await startHypertail(config, { stdout: 'ignore' });
  undo.push(streamer.kill);
  await streamer.ready();
  await database.query(insertRows(TABLE, '1, 1', 1));
  await streamer.until(async () =>
    /^hypertail_sink_messages_total 1$/m.test(await (await fetch(`${streamer.url}/metrics`)).text()),
  );
  return streamer;
}

async function watch({ pid }, ms) {
  const before = usageOf(pid);
  await sleep(ms);
  const { cpu, memory } = usageOf(pid);
  return { load: (100 * (cpu - before.cpu)) / (ms / 1000), memory };
}

export async function idle(lab) {
  await lab.clear();
  const undo = [];
  const runMs = lab.scaled(RUN_MS);
  try {
    const streamers = [];
    for (const type of Object.keys(SINKS)) streamers.push([type, await idleStreamer(lab, type, undo)]);
    await sleep(lab.scaled(SETTLE_MS));
    const measure = async ([name, streamer]) => {
      const row = { name, label: `Hypertail to ${name}`, runs: [] };
      for (let run = 0; run < lab.options.runs; run++) await record(row, () => watch(streamer, runMs));
      return row;
    };
    const rows = await Promise.all(streamers.map(measure));
    const ceilings = rows.map(({ name }) => ({ of: name, metric: 'load', under: 1 }));
    return [{ title: `Idle, side by side, for ${runMs / 1000} s a run`, columns: ['load', 'memory'], rows, ceilings }];
  } finally {
    for (const step of undo.reverse()) await step?.();
  }
}
