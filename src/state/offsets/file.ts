import { access, constants, copyFile, mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import { isClassicState } from './classic-file.ts';
import { type Offset, type OffsetStore, parseOffset, renderOffset, stateFailure } from './offset.ts';

async function withFile(path: string, flags: string, text?: string): Promise<void> {
  const file = await open(path, flags, 0o600);
  try {
    if (text !== undefined) await file.writeFile(text);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** One slot's state in a file that is replaced as a whole. */
export class FileOffsetStore implements OffsetStore {
  readonly #path: string;
  readonly #log: Logger;

  constructor(path: string, log: Logger) {
    if (!path) throw stateFailure('statestorage.type is "file", but there is no path', 'Set statestorage.file.path.');
    this.#path = path;
    this.#log = log;
  }

  async load(_: unknown, slot: string): Promise<Offset | null> {
    const bytes = await this.#read();
    // The classic tool's position can lie beyond what it delivered, so its slot's position is used instead.
    if (bytes.length === 0 || isClassicState(bytes)) return null;
    const state = parseOffset(bytes.toString(), `The state file ${this.#path}`);
    return state.slot === slot ? state : null;
  }

  async prepare(): Promise<void> {
    const bytes = await this.#read();
    await this.#writing(async () => {
      await mkdir(dirname(this.#path), { recursive: true });
      await access(dirname(this.#path), constants.W_OK);
      if (bytes.length === 0 || !isClassicState(bytes)) return;
      await copyFile(this.#path, `${this.#path}.classic`);
      this.#log.info(`Taking over the state file of timescaledb-event-streamer; ${this.#path}.classic is a copy of it`);
    });
  }

  save(_: unknown, state: Offset): Promise<void> {
    const next = `${this.#path}.next`;
    return this.#writing(async () => {
      await withFile(next, 'w', renderOffset(state));
      await rename(next, this.#path);
      await withFile(dirname(this.#path), 'r');
    });
  }

  async clear(_: unknown, slot: string): Promise<void> {
    if (await this.load(_, slot)) await this.#writing(() => rm(this.#path));
  }

  async #read(): Promise<Buffer> {
    try {
      return await readFile(this.#path);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return Buffer.alloc(0);
      throw stateFailure(`Cannot read the state file: ${messageOf(error)}`, 'Check statestorage.file.path.', error);
    }
  }

  async #writing(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      const remedy = 'Point statestorage.file.path into a folder that this user can write to.';
      throw stateFailure(`Cannot write the state file: ${messageOf(error)}`, remedy, error);
    }
  }
}
