import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { debianTool } from './debian.js';
import { hasDocker, imagePrograms } from './docker.js';
import { freePort, LOOPBACK } from './ports.js';
import { scratchFolder, startDaemon } from './processes.js';
import { sharedServer } from './shared.js';

/** Starts `program` on the configuration file that `configure({ folder, port })` returns. */
async function startBroker({ program, image, flags, readyLine, configure }) {
  const file = hasDocker() ? join(await imagePrograms(image, [program]), program) : await debianTool(program);
  const folder = scratchFolder(program);
  const port = await freePort();
  const path = join(folder, 'server.conf');
  await writeFile(path, configure({ folder, port }).join('\n'));
  const daemon = await startDaemon({ file, args: [...flags, path], folder, isReady: (log) => log.includes(readyLine) });
  return { ...daemon, host: LOOPBACK, port };
}

async function startNats({ config = '', jetstream = true } = {}) {
  const server = await startBroker({
    program: 'nats-server',
    image: 'nats:2.10-alpine',
    flags: ['--config'],
    readyLine: 'Server is ready',
    configure: ({ folder, port }) => [
      `listen: ${LOOPBACK}:${port}`,
      jetstream ? `jetstream { store_dir: "${folder}" }` : '',
      config,
    ],
  });
  return { ...server, url: `nats://${LOOPBACK}:${server.port}` };
}

async function startRedis({ config = '', tls = false } = {}) {
  const server = await startBroker({
    program: 'redis-server',
    image: 'redis:8-alpine',
    flags: [],
    readyLine: 'Ready to accept connections',
    configure: ({ folder, port }) => [
      `bind ${LOOPBACK}`,
      ...(tls ? ['port 0', `tls-port ${port}`] : [`port ${port}`]),
      `unixsocket "${join(folder, 'redis.sock')}"`,
      `dir "${folder}"`,
      'save ""',
      config,
    ],
  });
  return { ...server, socket: join(server.folder, 'redis.sock') };
}

export const sharedNats = ['nats', () => startNats().then(({ url, host, port }) => ({ url, host, port }))];
export const sharedRedis = ['redis', () => startRedis().then(({ host, port, socket }) => ({ host, port, socket }))];

function addressOf(url, defaultPort) {
  const { hostname, port } = new URL(url);
  return { host: hostname, port: Number(port || defaultPort) };
}

/** A NATS with JetStream: the run's shared one, or with `dedicated` one of the caller's own. */
export async function nats(options = {}) {
  if (options.dedicated) return startNats(options);
  const url = process.env.TEST_NATS_URL;
  return url ? { url, ...addressOf(url, 4222) } : sharedServer(...sharedNats);
}

/** A Redis: the run's shared one, or with `dedicated` one of the caller's own. */
export async function redis(options = {}) {
  if (options.dedicated) return startRedis(options);
  const url = process.env.TEST_REDIS_URL;
  return url ? { ...addressOf(url, 6379), socket: process.env.TEST_REDIS_SOCKET } : sharedServer(...sharedRedis);
}
