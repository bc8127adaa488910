// A plugin that appends events to a file of JSON lines, at least once or exactly once.
//
//   plugins = ["./examples/file-sink.js"]
//   sink.type = "file"
//   sink.plugin.options = ["path=events.jsonl"]
import { open } from 'node:fs/promises';

const NEWLINE = 0x0a;
const BLOCK_BYTES = 64 * 1024;

/** A key or value is JSON text, bytes or null. Parsing the text would round its large numbers. */
const json = (part) => (part instanceof Uint8Array ? `"${Buffer.from(part).toString('base64')}"` : part);

/**
 * The position is in the same line as its event, so a crash keeps both or neither.
 * @param {import('hypertail').Message} message
 */
function lineOf({ id, topic, position, key, value }) {
  const start = JSON.stringify({ id, topic, position }).slice(0, -1);
  return `${start},"key":${json(key)},"value":${json(value)}}\n`;
}

/** The offset after the last line break before `end`. */
async function lineStart(file, end) {
  for (let to = end; to > 0; to -= BLOCK_BYTES) {
    const from = Math.max(0, to - BLOCK_BYTES);
    const { buffer } = await file.read(Buffer.alloc(to - from), 0, to - from, from);
    if (buffer.includes(NEWLINE)) return from + buffer.lastIndexOf(NEWLINE) + 1;
  }
  return 0;
}

/** @type {import('hypertail').SinkFactory} */
function fileSink({ options, readOnly, SinkError }) {
  const path = options.get('path');
  if (!path) {
    throw new SinkError('the file sink has no path', { kind: 'fatal', remedy: 'Add path=… to sink.plugin.options.' });
  }
  /** @type {import('node:fs/promises').FileHandle} */
  let file;
  let end;

  /** Cuts off a line that a crash left unfinished. Not in `open`, which a standby calls too. */
  async function mend() {
    end = await lineStart(file, (await file.stat()).size);
    await file.truncate(end);
  }

  return {
    async open() {
      end = undefined;
      if (!readOnly) file = await open(path, 'a+');
    },
    async resume() {
      await mend();
      if (end === 0) return null;
      const start = await lineStart(file, end - 1);
      const { buffer } = await file.read(Buffer.alloc(end - start), 0, end - start, start);
      return JSON.parse(buffer.toString()).position ?? null;
    },
    async write(batch) {
      if (end === undefined) await mend();
      await file.appendFile(batch.map(lineOf).join(''));
      await file.datasync();
    },
    async close() {
      await file?.close();
    },
  };
}

/** @type {import('hypertail').Plugin} */
export default { apiVersion: 1, sinks: { file: fileSink } };
