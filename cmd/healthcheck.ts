// The image's health check. It reads the streamer's configuration, because that may move the port or turn it off.
import { loadConfig } from '../src/config/load.ts';
import { DEFAULT_STATS_PORT } from '../src/config/sections/operations.ts';
import { explain } from '../src/errors.ts';

const LOOPBACK_FOR: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

try {
  const { env } = process;
  const { stats } = (await loadConfig({ path: env.TIMESCALEDB_EVENT_STREAMER_CONFIG, env })).config;
  if (stats.enabled && stats.port !== 0) {
    const host = LOOPBACK_FOR[stats.host] ?? stats.host;
    const url = `http://${host.includes(':') ? `[${host}]` : host}:${stats.port ?? DEFAULT_STATS_PORT}/healthz`;
    const response = await fetch(url, { signal: AbortSignal.timeout(5000) });
    const body = await response.text();
    if (!response.ok) throw new Error(body.trim());
  }
} catch (error) {
  console.error(`Unhealthy: ${explain(error)}`);
  process.exitCode = 1;
}
