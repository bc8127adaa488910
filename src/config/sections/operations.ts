import { z } from 'zod';
import { choice, flag, integer, named, optionalFlag, section, text } from '../fields.ts';

/** Each level includes those before it. */
export const LOG_LEVELS = ['panic', 'fatal', 'error', 'warn', 'notice', 'info', 'verbose', 'debug', 'trace'] as const;

const level = z.enum(LOG_LEVELS).meta({ aliases: { err: 'error', warning: 'warn' }, lenient: true });

/** NaN for what is not a size. As in the classic tool, a kilobyte has 1024 bytes. */
export function sizeInBytes(size: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])i?)?b?$/i.exec(size.trim()) ?? [];
  return Math.round(Number(amount) * 1024 ** ['', 'k', 'm', 'g', 't'].indexOf(unit.toLowerCase()));
}

const file = section({
  enabled: flag('Write the log to a file.', false),
  path: text('The file. Its folder is created.'),
  rotate: flag('Start a new file by size or age.', false),
  maxsize: text('The size at which the file is rotated, in bytes or such as `5MB`.', '5MB').refine(
    (size) => sizeInBytes(size) >= 0,
    'must be a size such as 5MB',
  ),
  maxduration: integer('Seconds after which the file is rotated. It wins over `maxsize`; 0 goes by size.', 0),
  maxfiles: integer('Rotated files to keep.', 20, 1),
  compress: flag('Compress rotated files with gzip.', false),
});

export const logging = section({
  level: level.default('info').meta({ description: 'The least important lines that are written.' }),
  format: choice('Lines for people, or one JSON object a line.', ['text', 'json'], 'text'),
  outputs: section({ console: section({ enabled: flag('Write the log to stderr.', true) }), file }),
  loggers: named({
    level: level.optional().meta({ description: 'This logger’s level; `logging.level` when absent.' }),
    outputs: section({
      console: section({ enabled: optionalFlag('Write this logger to stderr; as the main log when absent.') }),
      file,
    }),
  }),
});

export const DEFAULT_STATS_PORT = 8081;

export const stats = section({
  enabled: flag('Serve metrics, health and status over HTTP.', true),
  host: text('The address to listen on. `0.0.0.0` is every interface.', '127.0.0.1'),
  port: z
    .int()
    .min(0)
    .max(65_535)
    .optional()
    .meta({ description: `When absent ${DEFAULT_STATS_PORT}, and then only a warning if busy. 0 picks a free port.` }),
  runtime: section({ enabled: flag('Include the process’s CPU and memory in the metrics.', true) }),
});

const UNUSED = 'Accepted for the classic tool’s files; it has no effect.';

export const internal = section({
  dispatcher: section({ initialqueuecapacity: integer(UNUSED, 16_384) }),
  snapshotter: section({ parallelism: integer(UNUSED, 5) }),
  encoding: section({ customreflection: flag(UNUSED, false) }),
});
