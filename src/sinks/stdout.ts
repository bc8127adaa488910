import { fdatasync, fstatSync, write } from 'node:fs';
import { open } from 'node:fs/promises';
import { promisify } from 'node:util';
import type { Config } from '../config/schema.ts';
import { messageOf } from '../errors.ts';
import { envelope, textBody, textBodyWithId } from './shared/bodies.ts';
import { bounded } from './shared/bounded.ts';
import { codeOf, fatal, opened } from './shared/failures.ts';
import { TextBuffer } from './shared/text-buffer.ts';
import type { Message, Sink } from './sink.ts';

const STDOUT = 1;
const NEWLINE = 0x0a;
const JOINED_CHARACTERS = 60_000;

type Output = (bytes: Buffer) => Promise<void>;

const ignore = () => {};
const writeSome = promisify(write);
const syncData = promisify(fdatasync);

const toPipe: Output = (bytes) =>
  new Promise((resolve, reject) => process.stdout.write(bytes, (error) => (error ? reject(error) : resolve())));

/** `process.stdout` would block the event loop on a file or terminal, and overlook a short write to a full disk. */
const toDevice: Output = async (bytes) => {
  for (let done = 0; done < bytes.length; ) done += (await writeSome(STDOUT, bytes.subarray(done))).bytesWritten;
};

const toFile: Output = async (bytes) => {
  await toDevice(bytes);
  await syncData(STDOUT);
};

/** Whether standard output is a file in which a crash left a line unfinished. It is open only for writing. */
async function endsMidLine(): Promise<boolean> {
  const stats = fstatSync(STDOUT);
  const file = stats.isFile() && stats.size > 0 && (await open(`/dev/fd/${STDOUT}`, 'r').catch(ignore));
  if (!file) return false;
  try {
    return (await file.read(Buffer.alloc(1), 0, 1, stats.size - 1)).buffer[0] !== NEWLINE;
  } finally {
    await file.close();
  }
}

function chooseOutput(): Output {
  const stats = fstatSync(STDOUT);
  if (!stats.isFIFO() && !stats.isSocket()) return stats.isFile() ? toFile : toDevice;
  // The write's callback reports the error; without a listener it would also crash the process.
  process.stdout.off('error', ignore).on('error', ignore);
  return toPipe;
}

/** One line of JSON for each message. A reader that stalls is back-pressure, so there is no time limit. */
export class StdoutSink implements Sink {
  readonly #line: (message: Message) => string;
  #target: { output: Output; buffer: TextBuffer } | undefined;
  #hasWritten = false;

  constructor(config: Config['sink']) {
    const classicLine = config.stdout.ids ? textBodyWithId : textBody;
    this.#line = config.format === 'classic' ? classicLine : envelope;
  }

  async open(): Promise<void> {
    this.#target = { output: chooseOutput(), buffer: new TextBuffer() };
  }

  async write(batch: readonly Message[], signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const { output, buffer } = opened(this.#target);
    if (!this.#hasWritten && (await endsMidLine())) buffer.appendByte(NEWLINE);
    this.#hasWritten = true;
    // One conversion for many lines costs far less than one for each.
    let lines = '';
    for (const message of batch) {
      const line = this.#line(message);
      if (lines.length + line.length > JOINED_CHARACTERS) {
        buffer.append(lines);
        lines = '';
      }
      lines += `${line}\n`;
    }
    buffer.append(lines);
    const written = output(buffer.take()).catch((error: unknown) => {
      throw codeOf(error) === 'EPIPE'
        ? fatal('the reader of standard output has closed it', 'Start Hypertail again with a reader.', error)
        : fatal(`cannot write to standard output: ${messageOf(error)}`, 'Check where it is redirected.', error);
    });
    await bounded(written, signal, Number.POSITIVE_INFINITY);
  }

  async close(): Promise<void> {
    this.#target = undefined;
  }
}
