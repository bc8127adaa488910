import type { Arguments } from '../config/arguments.ts';
import { loadConfig } from '../config/load.ts';
import type { Environment } from '../config/settings.ts';
import { EXIT, explain, HypertailError } from '../errors.ts';
import { createLogger } from '../ops/logging.ts';
import { type Setting, settingOf } from '../pipeline/setting.ts';
import { isConnectionFailure, postgresFailure } from '../postgres/errors.ts';
import { check, type Verdict } from './check.ts';
import { run } from './run.ts';
import { setup } from './setup.ts';
import { snapshot } from './snapshot.ts';
import { status } from './status.ts';
import { teardown } from './teardown.ts';

async function dispatch(setting: Setting, args: Arguments): Promise<Verdict | string> {
  switch (args.command) {
    case 'check':
      return check(setting);
    case 'setup':
      return setup(setting, args);
    case 'status':
      return status(setting, args.json);
    case 'snapshot':
      return snapshot(setting, args);
    case 'teardown':
      return teardown(setting);
    default:
      await run(setting);
      return '';
  }
}

/** Runs a command that needs the configuration. Resolves to what belongs on stdout, and the exit code. */
export async function execute(args: Arguments, env: Environment): Promise<Verdict> {
  const { config, warnings } = await loadConfig({ path: args.configPath, env });
  const log = await createLogger(config.logging, args);
  try {
    for (const warning of warnings) log.warn(warning);
    const result = await dispatch(settingOf(config, env, log), args);
    return typeof result === 'string' ? { text: result, exitCode: EXIT.ok } : result;
  } catch (error) {
    if (!isConnectionFailure(error)) throw error;
    const failure = error instanceof HypertailError ? error : postgresFailure(error, 'PostgreSQL says');
    log.error(explain(failure));
    if (!config.logging.outputs.console.enabled) throw failure;
    return { text: '', exitCode: failure.exitCode };
  } finally {
    await log.close();
  }
}
