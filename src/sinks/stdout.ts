import { fdatasync, fstatSync, write } from 'node:fs';
import { open } from 'node:fs/promises';
import { promisify } from 'node:util';
import { ByteWriter } from '../bytes/writer.ts';
import type { Config } from '../config/schema.ts';
import { messageOf } from '../errors.ts';
import { bounded } from './shared/bounded.ts';
import { codeOf, fatal, opened } from './shared/failures.ts';
import { type WriteLine, writeBody, writeBodyWithId, writeEnvelope } from './shared/lines.ts';
import type { Outgoing, Sink, SinkTraits } from './sink.ts';

const STDOUT = 1;
const NEWLINE = 0x0a;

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
export class StdoutSink implements Sink<Outgoing> {
  static readonly traits: SinkTraits = { batchBytes: 2 ** 17, mayBlockForever: true, classicPayloadOnly: true };
  readonly #writeLine: WriteLine;
  #target: { output: Output; buffer: ByteWriter } | undefined;
  #hasWritten = false;

  constructor(config: Config['sink']) {
    const classicLine = config.stdout.ids ? writeBodyWithId : writeBody;
    this.#writeLine = config.format === 'classic' ? classicLine : writeEnvelope;
  }

  async open(): Promise<void> {
    this.#target = { output: chooseOutput(), buffer: new ByteWriter() };
  }

  async write(batch: readonly Outgoing[], signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const { output, buffer } = opened(this.#target);
    if (!this.#hasWritten && (await endsMidLine())) buffer.byte(NEWLINE);
    this.#hasWritten = true;
    for (const message of batch) {
      this.#writeLine(buffer, message);
      buffer.byte(NEWLINE);
    }
    const written = output(buffer.drain()).catch((error: unknown) => {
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
