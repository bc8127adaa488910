import { createReadStream } from 'node:fs';
import { EXIT, HypertailError, messageOf } from '../errors.ts';
import type { Document } from './document.ts';

export const MAX_FILE_BYTES = 1024 * 1024;

/** Reads and parses a configuration file, however an editor saved it. */
export async function readDocument(path: string): Promise<Document> {
  // Messages name the file, and either of these may hold a password.
  if (/\n|:\/\//.test(path)) {
    throw new HypertailError('The configuration is named by a URL or by several lines, not by a path', {
      remedy: 'Name a file. A connection string goes in that file or in POSTGRESQL_CONNECTION.',
      exitCode: EXIT.configOpen,
    });
  }
  const text = decode(await readBytes(path), path);
  if (isToml(path, text)) return (await import('./toml.ts')).parseToml(text, path);
  return (await import('./yaml.ts')).parseYaml(text, path);
}

async function readBytes(path: string): Promise<Buffer> {
  const pieces: Buffer[] = [];
  try {
    // `end` also bounds a pipe or a device, whose size cannot be asked for.
    for await (const piece of createReadStream(path, { end: MAX_FILE_BYTES })) pieces.push(piece);
  } catch (cause) {
    const { syscall, code } = cause as NodeJS.ErrnoException;
    const opening = syscall === 'open';
    throw new HypertailError(`Cannot ${opening ? 'open' : 'read'} the configuration ${path}: ${messageOf(cause)}`, {
      remedy:
        code === 'EISDIR'
          ? 'Name a file. Docker mounts an empty folder when the file on the host does not exist.'
          : 'Check the path in --config or TIMESCALEDB_EVENT_STREAMER_CONFIG, and that this user may read it.',
      exitCode: opening ? EXIT.configOpen : EXIT.configRead,
    });
  }
  const bytes = Buffer.concat(pieces);
  if (bytes.length <= MAX_FILE_BYTES) return bytes;
  throw new HypertailError(`The configuration ${path} is larger than 1 MiB`, {
    remedy: 'Check that it is the right file. Wildcards shorten long lists of tables.',
    exitCode: EXIT.configRead,
  });
}

/** Bytes that are not valid become U+FFFD, which is harmless in a comment and refused in a value. */
function decode(bytes: Buffer, path: string): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes('\0')) {
    throw new HypertailError(`The configuration ${path} is not text in UTF-8 or UTF-16`, {
      remedy: 'Check that it is the right file, and save it as UTF-8.',
      exitCode: EXIT.configParse,
    });
  }
  // Files that were joined together have a byte-order mark at the start of each part.
  return text
    .replace(/\r+\n?/g, (ends) => (ends.endsWith('\n') ? '\n' : '\n'.repeat(ends.length)))
    .replace(/^\uFEFF+/gm, '');
}

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

/** Under any name but `.toml` the first statement decides: no YAML mapping starts with `[table]` or `key =`. */
function isToml(path: string, text: string): boolean {
  if (/\.toml$/i.test(path)) return true;
  const first = text.split('\n').find((line) => !/^\s*(#|$)/.test(line)) ?? '';
  return /^(\[|[\w."' \t-]+=)/.test(first.trimStart());
}
