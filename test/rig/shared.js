import { once } from 'node:events';
import { createServer } from 'node:http';
import { LOOPBACK } from './ports.js';

const addresses = new Map();

/**
 * The address of the server called `name`, which `start` starts on first use. Under vitest the run's main
 * process owns the server, because the process of a test file ends with that file.
 */
export function sharedServer(name, start) {
  if (!addresses.has(name)) addresses.set(name, process.env.TEST_RIG_HOST ? askHost(name) : start());
  return addresses.get(name);
}

async function askHost(name) {
  const response = await fetch(`${process.env.TEST_RIG_HOST}/${name}`);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** Serves `sharedServer` to child processes. `starters` maps each name to its start. Returns how to stop serving. */
export async function hostSharedServers(starters) {
  const host = createServer(async (request, response) => {
    const name = request.url.slice(1);
    try {
      if (!addresses.has(name)) addresses.set(name, starters.get(name)());
      response.end(JSON.stringify(await addresses.get(name)));
    } catch (error) {
      response.writeHead(500).end(error.message);
    }
  });
  await once(host.listen(0, LOOPBACK), 'listening');
  process.env.TEST_RIG_HOST = `http://${LOOPBACK}:${host.address().port}`;
  return () => host.close().closeAllConnections();
}
