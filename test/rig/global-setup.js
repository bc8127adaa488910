import { sharedNats, sharedRedis } from './brokers.js';
import { sharedKafka } from './kafka.js';
import { sharedPostgres } from './postgres.js';
import { stopAll } from './processes.js';
import { hostSharedServers } from './shared.js';

/** Stands by to start each shared server when a test first asks for it, and stops them after the run. */
export default async function setup() {
  const close = await hostSharedServers(new Map([...sharedPostgres, sharedKafka, sharedNats, sharedRedis]));
  return async () => {
    close();
    await stopAll();
  };
}
