import { resolve } from 'node:path';
import type { Config } from '../config/schema.ts';
import { LOG_LEVELS } from '../config/sections/operations.ts';
import type { LogFields, Logger } from '../logger.ts';
import { type FileOptions, type LogFile, openLogFile } from './log-file.ts';
import { jsonLine, textLine } from './log-line.ts';

type Level = (typeof LOG_LEVELS)[number];

export interface RootLogger extends Logger {
  /** Writes out what the log files still hold. */
  close(): Promise<void>;
}

/** Returns to the start of a terminal's line and empties it. */
export const CLEAR_LINE = '\r\x1b[K';

const ROOT_NAME = 'Hypertail';
const ignore = () => {};

function toStderr(line: string): void {
  // A progress bar may be on the line; it is drawn again within a second.
  process.stderr.write(process.stderr.isTTY ? CLEAR_LINE + line : line);
}

export async function createLogger(
  config: Config['logging'],
  options: { verbose?: boolean; caller?: boolean } = {},
): Promise<RootLogger> {
  // Whoever reads the log may go away, and that is no reason to stop streaming.
  process.stderr.off('error', ignore).on('error', ignore);
  const render = config.format === 'json' ? jsonLine : textLine;
  const files = new Map<string, LogFile>();
  const fileOf = (file?: FileOptions) => (file?.enabled ? files.get(resolve(file.path)) : undefined);

  function named(name: string): Logger {
    const own = Object.entries(config.loggers).find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1];
    const threshold = LOG_LEVELS.indexOf(own?.level ?? config.level);
    const onConsole = own?.outputs.console.enabled ?? config.outputs.console.enabled;
    const method = (level: Level) => {
      if (LOG_LEVELS.indexOf(level) > threshold && !(options.verbose && level === 'verbose')) return ignore;
      return function write(text: string, fields: LogFields = {}) {
        const caller = options.caller ? callerOf(write) : undefined;
        const line = render({ time: new Date(), level, logger: name, caller, text, fields });
        if (onConsole) toStderr(line);
        (fileOf(own?.outputs.file) ?? fileOf(config.outputs.file))?.write(line);
      };
    };
    const [error, warn, info] = [method('error'), method('warn'), method('info')];
    return { error, warn, info, verbose: method('verbose'), debug: method('debug'), named };
  }

  const root = named(ROOT_NAME);
  for (const { outputs } of [config, ...Object.values(config.loggers)]) {
    if (!outputs.file.enabled || fileOf(outputs.file)) continue;
    files.set(resolve(outputs.file.path), await openLogFile(outputs.file, root.error));
  }
  return {
    ...root,
    async close() {
      await Promise.all([...files.values()].map((file) => file.close()));
    },
  };
}

/** `folder/file.js:line` of whatever called `callee`. */
function callerOf(callee: (text: string) => void): string | undefined {
  const trace = { stack: '' };
  Error.captureStackTrace(trace, callee);
  return /((?:[^/\\\s(]+[/\\])?[^/\\\s(]+:\d+):\d+\)?$/m.exec(trace.stack)?.[1];
}
