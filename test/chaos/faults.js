import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../rig/index.js';
import { SLOT, TIMEOUT_SECONDS } from './world.js';

/** Waits for something that only Hypertail could hold up. */
async function promptly(promise, what) {
  let isSettled = false;
  const settled = () => {
    isSettled = true;
  };
  promise.then(settled, settled);
  await waitFor(() => isSettled, { what, intervalMs: 5 });
  return promise;
}

export async function stopCleanly({ streamer }) {
  const code = await promptly(streamer.stop(), 'Hypertail to end after SIGTERM');
  if (code !== 0) throw new Error(`Hypertail ended with ${code} after SIGTERM:\n${streamer.stderr.slice(-3000)}`);
}

const cut = (link) => async (world, random) => {
  world[link].cut();
  await sleep(random.between(0, 200));
  world[link].restore();
};

/** Some stalls outlast the timeout, so that what was held back arrives from a connection that was given up. */
const stall = (link) => async (world, random) => {
  world[link].stall();
  await sleep(random.chance(0.2) ? TIMEOUT_SECONDS * 1300 : random.between(50, 400));
  world[link].restore();
};

/**
 * Each fault breaks something and fixes it. `prepare` runs before the writers speed up, and `weight` keeps the
 * slow ones rare.
 */
export const FAULTS = {
  'kill-hypertail': {
    weight: 8,
    async strike(world) {
      await world.streamer.kill();
      await world.startStreamer();
    },
  },
  'stop-hypertail': {
    weight: 2,
    async strike(world) {
      await stopCleanly(world);
      await world.startStreamer();
    },
  },
  // What was read but not stored dies with the process: the test of confirming only what is durable.
  'kill-hypertail-in-outage': {
    weight: 3,
    async strike(world, random) {
      world.brokerLink.stall();
      // While nothing is delivered Hypertail confirms once a second, and it has to get the chance to do so wrongly.
      await sleep(random.between(2300, 3000));
      await world.streamer.kill();
      world.brokerLink.cut();
      world.brokerLink.restore();
      await world.startStreamer();
    },
  },
  'restart-postgres': {
    weight: 2,
    strike: (world) => promptly(world.primary.restart('fast'), 'PostgreSQL to restart'),
  },
  'crash-postgres': { weight: 2, strike: (world) => world.primary.restart('immediate') },
  'promote-standby': {
    weight: 1,
    async prepare(world) {
      world.standby = await world.primary.standby();
      await world.standby.slotSynced(SLOT);
    },
    async strike(world) {
      const { primary, standby } = world;
      await primary.kill();
      await standby.promote();
      world.primary = standby;
      world.databaseLink.retarget(standby.host, standby.port);
      await rm(primary.folder, { recursive: true });
    },
  },
  'kill-broker': {
    weight: 2,
    async strike({ broker }) {
      await broker.kill();
      await broker.start();
    },
  },
  'cut-postgres': { weight: 7, strike: cut('databaseLink') },
  'cut-broker': { weight: 7, strike: cut('brokerLink') },
  'stall-postgres': { weight: 3, strike: stall('databaseLink') },
  'stall-broker': { weight: 3, strike: stall('brokerLink') },
};

/** `count` names of faults: each of `kinds` once, and then in proportion to their weights. */
export function planFaults(random, kinds, count) {
  const plan = random.shuffle(kinds);
  const deck = kinds.flatMap((kind) => Array(FAULTS[kind].weight).fill(kind));
  while (plan.length < count) plan.push(...random.shuffle(deck));
  return plan.slice(0, count);
}
