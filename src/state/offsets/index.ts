import type { Config } from '../../config/schema.ts';
import type { Logger } from '../../logger.ts';
import { FileOffsetStore } from './file.ts';
import type { Offset, OffsetStore } from './offset.ts';
import { TableOffsetStore } from './table.ts';

/** Lasts as long as the process, which is enough to carry on exactly after a reconnection. */
class MemoryOffsetStore implements OffsetStore {
  #state: Offset | null = null;

  async load(): Promise<Offset | null> {
    return this.#state;
  }

  async prepare(): Promise<void> {}

  async save(_: unknown, state: Offset): Promise<void> {
    this.#state = state;
  }

  async clear(): Promise<void> {
    this.#state = null;
  }
}

export function createOffsetStore({ type, file, postgres }: Config['statestorage'], log: Logger): OffsetStore {
  if (type === 'file') return new FileOffsetStore(file.path, log.named('FileStateStorage'));
  return type === 'postgres' ? new TableOffsetStore(postgres.table) : new MemoryOffsetStore();
}
