import type { Ledger } from '../capture/copying/ledger.ts';
import { editNotes, type Memory, ownNotes, renderMemory, type SlotNotes, storeMemory } from '../capture/notes.ts';
import type { Observations } from '../capture/stream/observations.ts';
import type { Scope, Survey } from '../capture/survey.ts';
import type { Source } from '../catalog/directory.ts';
import { remember } from '../catalog/memory.ts';
import { HypertailError } from '../errors.ts';
import type { SnapshotProgress } from '../ops/status.ts';
import type { Lineage } from '../postgres/replication.ts';
import { SerialQueue } from '../waiting.ts';
import type { Setting } from './setting.ts';

export interface RecordsOptions {
  setting: Setting;
  scope: Scope;
  survey: Survey;
  ledger: Ledger;
  observations: Observations;
  lineage: Lineage;
  runId: string;
  /** Where the stream starts. */
  position: bigint;
}

const PROGRESS_EVERY_MS = 2000;

export const overtaken = (): HypertailError =>
  new HypertailError('Another instance has taken the slot', {
    remedy: 'This one becomes its standby.',
    retryable: true,
  });

/** Writes what a restart needs: the state, the memory of the catalog, and the slot's notes. */
export class Records {
  /** The latest position in the state store. */
  position: bigint;
  readonly #options: RecordsOptions;
  readonly #queue = new SerialQueue();
  #stateRevision = -1;
  #memoryRevision = '';
  #memoryText = '';
  #copying = false;
  #progressText = '[]';
  #progressAtMs = 0;

  constructor(options: RecordsOptions) {
    this.#options = options;
    this.position = options.position;
  }

  /** Stores all that is needed to start again from `position`, which may then be confirmed. */
  save(position = this.position): Promise<void> {
    return this.#queue.run(() => this.#save(position > this.position ? position : this.position));
  }

  /** Called before rows are copied. */
  async saveCopying(): Promise<void> {
    if (!this.#copying) await this.#edit((own) => Object.assign(own, { copying: true }));
    this.#copying = true;
    await this.save();
  }

  /** Strikes paid debts from the notes, and leaves the progress there for `hypertail status`. */
  async tidy(progress: readonly SnapshotProgress[]): Promise<void> {
    const { paid } = this.#options.ledger;
    const text = JSON.stringify(progress);
    const isDue =
      text !== this.#progressText &&
      (progress.length === 0 || performance.now() - this.#progressAtMs > PROGRESS_EVERY_MS);
    if (paid.size === 0 && !isDue) return;
    await this.#edit((own) => {
      own.debts = own.debts.filter(({ id }) => !paid.has(id));
      own.progress = [...progress];
      // No copy can begin for a debt that is not in the notes.
      if (own.debts.length === 0) [own.copying, this.#copying] = [false, false];
    });
    this.#progressText = text;
    this.#progressAtMs = performance.now();
    await this.#options.survey.refresh();
  }

  /** After this a restart needs no state store to go on exactly. */
  async saveStop(stoppedAfter: string | null): Promise<void> {
    await this.save();
    const stored = new Map(this.#options.ledger.stored().map((debt) => [debt.id, debt]));
    await this.#edit((own) => {
      own.debts = own.debts.map((debt) => stored.get(debt.id) ?? debt).filter(({ pieces }) => pieces.length > 0);
      own.progress = own.debts.length > 0 ? own.progress : [];
      Object.assign(own, { copying: false, stoppedAt: this.position, stoppedAfter });
    });
  }

  async #edit(change: (own: SlotNotes) => void): Promise<void> {
    const { scope, setting, runId } = this.#options;
    await editNotes(scope.database, scope.names, (notes) => {
      const own = ownNotes(notes, setting.slot);
      if (own.runId !== runId) throw overtaken();
      change(own);
    });
  }

  async #save(position: bigint): Promise<void> {
    const { setting, scope, ledger, lineage, runId } = this.#options;
    await this.#saveMemory();
    const { revision } = ledger;
    if (position === this.position && revision === this.#stateRevision) return;
    const { systemId, timeline } = lineage;
    await setting.store.save(scope.database, {
      slot: setting.slot,
      systemId,
      timeline,
      runId,
      position,
      debts: ledger.stored(),
    });
    this.position = position;
    this.#stateRevision = revision;
  }

  async #saveMemory(): Promise<void> {
    const { setting, scope, survey, observations } = this.#options;
    const revision = `${survey.directory.revision} ${observations.revision}`;
    if (revision === this.#memoryRevision || setting.temporary || !scope.server.timescale) return;
    const { selected, membership } = survey.view;
    // Spans and statuses are needed for the range of a dropped chunk, and to tell by polling what happened meanwhile.
    const polls = scope.server.fullEdition && !(membership.catalogStreamed && membership.trigger);
    const inDetail = ({ oid, goneAt }: Source) =>
      (polls || setting.config.timescaledb.events.retention) && (selected.has(oid) || goneAt !== null);
    const memory: Memory = {
      slot: setting.slot,
      sources: remember(survey.directory, inDetail),
      observations: observations.all,
    };
    const text = renderMemory(memory);
    if (text !== this.#memoryText) await storeMemory(scope.database, scope.names, memory);
    this.#memoryText = text;
    this.#memoryRevision = revision;
  }
}
