import { once } from 'node:events';
import { createWriteStream, mkdirSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { Options } from 'rotating-file-stream';
import type { Config } from '../config/schema.ts';
import { sizeInBytes } from '../config/sections/operations.ts';
import { HypertailError, messageOf } from '../errors.ts';

export type FileOptions = Config['logging']['outputs']['file'];

export interface LogFile {
  write(line: string): void;
  close(): Promise<void>;
}

/** Lines are dropped past this backlog: a disk that hangs must not take the memory that events need. */
const MAX_BACKLOG_BYTES = 4 * 1024 * 1024;

/** A file that cannot be opened is an error. One that fails later is given up, and the stream goes on. */
export async function openLogFile(options: FileOptions, onFailure: (problem: string) => void): Promise<LogFile> {
  let stream: Writable;
  try {
    if (options.path === '') throw new Error('its path is not set');
    mkdirSync(dirname(options.path), { recursive: true });
    stream = options.rotate ? await rotatingStream(options) : createWriteStream(options.path, { flags: 'a' });
    await once(stream, 'open');
  } catch (cause) {
    throw new HypertailError(`Cannot open the log file: ${messageOf(cause)}`, {
      remedy: 'Set outputs.file.path under logging to a file that this user may write.',
      cause,
    });
  }
  stream.on('error', (error) => onFailure(`The log file ${options.path} is no longer written: ${messageOf(error)}`));
  return {
    write(line) {
      if (stream.writable && stream.writableLength < MAX_BACKLOG_BYTES) stream.write(line);
    },
    // A failure has been reported by the listener above.
    close: () => finished(stream.end()).catch(() => {}),
  };
}

async function rotatingStream({ path, maxsize, maxduration, maxfiles, compress }: FileOptions): Promise<Writable> {
  const { createStream } = await import('rotating-file-stream');
  const name = basename(path);
  const nameAt = (time: number | Date | null, index?: number) => {
    if (time === null) return name;
    return `${name}.${new Date(time).toISOString().replace(/[-:]|\.\d+/g, '')}.${index}${compress ? '.gz' : ''}`;
  };
  const size = `${sizeInBytes(maxsize) || sizeInBytes('5MB')}B`;
  const trigger = maxduration > 0 ? { interval: clockInterval(maxduration) } : { size };
  const options = { path: dirname(path), history: `${name}.history`, maxFiles: maxfiles, compress, ...trigger };
  return createStream(nameAt, options as Options);
}

/** Files turn over on the clock, so the period is the longest one within `seconds` that divides a minute, hour or day. */
export function clockInterval(seconds: number): string {
  const units = [
    { unit: 'h', length: 3600, cycle: 24 },
    { unit: 'm', length: 60, cycle: 60 },
  ];
  if (seconds >= 86_400) return `${Math.floor(seconds / 86_400)}d`;
  const { unit, length, cycle } = units.find(({ length }) => seconds >= length) ?? { unit: 's', length: 1, cycle: 60 };
  let count = Math.floor(seconds / length);
  while (cycle % count !== 0) count--;
  return `${count}${unit}`;
}
