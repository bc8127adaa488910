import type { Config } from '../../config/schema.ts';
import type { Logger } from '../../logger.ts';
import { FileStore } from './file.ts';
import type { State, StateStore } from './state.ts';
import { TableStore } from './table.ts';

/** Lasts as long as the process, which is enough to carry on exactly after a reconnection. */
class MemoryStore implements StateStore {
  #state: State | null = null;

  async load(): Promise<State | null> {
    return this.#state;
  }

  async prepare(): Promise<void> {}

  async save(_: unknown, state: State): Promise<void> {
    this.#state = state;
  }

  async clear(): Promise<void> {
    this.#state = null;
  }
}

export function createStateStore({ type, file, postgres }: Config['statestorage'], log: Logger): StateStore {
  if (type === 'file') return new FileStore(file.path, log.named('FileStateStorage'));
  return type === 'postgres' ? new TableStore(postgres.table) : new MemoryStore();
}
