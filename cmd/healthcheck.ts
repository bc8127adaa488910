// The image's health check. It reads the streamer's configuration, because that may move the port or turn it off.
// Its argument is a file with the container's command line, where --config may stand.
import { readFileSync } from 'node:fs';
import { parseArguments } from '../src/config/arguments.ts';
import { loadConfig } from '../src/config/load.ts';
import { DEFAULT_STATS_PORT } from '../src/config/sections/operations.ts';
import { explain } from '../src/errors.ts';

const LOOPBACK_FOR: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };
const PROGRAM = /(^|\/)(hypertail(\.js|-entrypoint)?|timescaledb-event-streamer)$/;

/** What follows the streamer's name. Before it come Node.js, and perhaps an init and the entry point. */
function streamerArguments(commandLineFile: string | undefined): string[] {
  const words = commandLineFile ? readFileSync(commandLineFile, 'utf8').split('\0').filter(Boolean) : [];
  const first = words.findIndex((word) => PROGRAM.test(word));
  if (first < 0) return [];
  return words.slice(PROGRAM.test(words[first + 1] ?? '') ? first + 2 : first + 1);
}

try {
  const { env } = process;
  const { configPath } = parseArguments(streamerArguments(process.argv[2]), env);
  const { stats } = (await loadConfig({ path: configPath, env })).config;
  if (stats.enabled && stats.port !== 0) {
    const host = LOOPBACK_FOR[stats.host] ?? stats.host;
    const url = `http://${host.includes(':') ? `[${host}]` : host}:${stats.port ?? DEFAULT_STATS_PORT}/healthz`;
    const response = await fetch(url, { signal: AbortSignal.timeout(5000) }).catch(() => {
      throw new Error(`${url} does not answer`);
    });
    const body = await response.text();
    if (!response.ok) throw new Error(body.trim());
  }
} catch (error) {
  console.error(`Unhealthy: ${explain(error)}`);
  process.exitCode = 1;
}
