import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { debianTool } from './debian.js';
import { hasDocker, imagePrograms } from './docker.js';
import { goProgram, hasGo } from './go.js';
import { freePort, LOOPBACK } from './ports.js';
import { scratchFolder, startDaemon } from './processes.js';
import { sharedServer } from './shared.js';

/** The last release that Go 1.26 builds. Later ones need Go 1.27. */
const NEW_NATS = { version: '2.15.3', go: '1.26' };

const packaged = async (program, image) =>
  hasDocker() ? join(await imagePrograms(image, [program]), program) : debianTool(program);

/** Whether that edition can be had: `old` is 2.10, and `new` is built from source. */
export const hasNats = (edition) => edition === 'old' || Boolean(process.env.TEST_NATS_NEW_BIN) || hasGo(NEW_NATS.go);

export async function natsProgram(edition) {
  if (edition === 'old') return packaged('nats-server', 'nats:2.10-alpine');
  const module = `github.com/nats-io/nats-server/v2@v${NEW_NATS.version}`;
  return process.env.TEST_NATS_NEW_BIN ?? goProgram('nats-server', module, NEW_NATS.go);
}

/** Starts `program` on the configuration file that `configure({ folder, port })` returns. */
async function startBroker({ program, file, flags, readyLine, configure }) {
  const folder = scratchFolder(program);
  const port = await freePort();
  const path = join(folder, 'server.conf');
  await writeFile(path, configure({ folder, port }).join('\n'));
  const daemon = await startDaemon({ file, args: [...flags, path], folder, isReady: (log) => log.includes(readyLine) });
  return { ...daemon, host: LOOPBACK, port };
}

async function startNats({ config = '', jetstream = true, edition = 'old' } = {}) {
  const server = await startBroker({
    program: 'nats-server',
    file: await natsProgram(edition),
    flags: ['--config'],
    readyLine: 'Server is ready',
    configure: ({ folder, port }) => [
      `listen: ${LOOPBACK}:${port}`,
      jetstream ? `jetstream { store_dir: "${folder}"\n${jetstream === true ? '' : jetstream} }` : '',
      config,
    ],
  });
  return { ...server, url: `nats://${LOOPBACK}:${server.port}` };
}

async function startRedis({ config = '', tls = false } = {}) {
  const server = await startBroker({
    program: 'redis-server',
    file: await packaged('redis-server', 'redis:8-alpine'),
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
