#!/usr/bin/env node
import { attributionSchema } from '../src/attribution/config.ts';
import { Service } from '../src/attribution/service.ts';
import { parseArguments } from '../src/config/arguments.ts';
import { loadConfig } from '../src/config/load.ts';
import { EXIT, explain, HypertailError } from '../src/errors.ts';
import { createLogger } from '../src/ops/logging.ts';
import { traitsOf } from '../src/sinks/index.ts';
import { VERSION } from '../src/version.ts';

const USAGE = `Usage: hypertail-attribution [flags]

Keeps self and wait time current from Hypertail's events, and serves them as an API and a page.
It reads the streamer's configuration, with the [attribution] section of docs/attribution.md.

Flags:
  -c, --config FILE   TOML or YAML. Default: $TIMESCALEDB_EVENT_STREAMER_CONFIG.
  --verbose           Also log lines of the level verbose.
  --version           Print the version.
  -h, --help          Print this text.`;

/** Nothing is lost by leaving early: a batch that is not stored comes again. */
const STOP_GRACE_MS = 5000;

async function main(): Promise<void> {
  const { env } = process;
  const args = parseArguments(process.argv.slice(2), env);
  if (args.command === 'help') return console.log(USAGE);
  if (args.command === 'version') return console.log(`hypertail-attribution ${VERSION}`);
  if (args.command !== 'run') {
    throw new HypertailError(`${args.command} is a command of hypertail`, { remedy: 'This program takes flags only.' });
  }

  const { config, warnings } = await loadConfig({ path: args.configPath, env, schema: attributionSchema });
  const log = await createLogger(config.logging, args);
  for (const warning of warnings) log.warn(warning);
  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.once(signal, () => {
      stop.abort();
      setTimeout(() => process.exit(EXIT.ok), STOP_GRACE_MS);
    });
  }
  try {
    await new Service(config, await traitsOf(config.sink.type), env, log.named('Attribution')).run(stop.signal);
  } finally {
    await log.close();
  }
}

try {
  await main();
  process.exit(EXIT.ok);
} catch (error) {
  console.error(explain(error));
  process.exit(error instanceof HypertailError ? error.exitCode : EXIT.failure);
}
