import { setTimeout as sleep } from 'node:timers/promises';
import { type Differences, Directory } from '../catalog/directory.ts';
import {
  type Fingerprint,
  fingerprint,
  type LiveTable,
  loadTables,
  NAMES_FINGERPRINT_SQL,
} from '../catalog/inventory.ts';
import type { Server } from '../catalog/server.ts';
import { parseLsn } from '../change/lsn.ts';
import type { Selection } from '../config/selection.ts';
import { HypertailError } from '../errors.ts';
import type { RetryingDatabase } from '../postgres/lock-retry.ts';
import { one, type Queryable } from '../postgres/sql.ts';
import { Visibility } from '../postgres/visibility.ts';
import { NOTES_ROWS, type Notes, notesOf, readNotes } from './notes.ts';
import { Membership } from './publishing/membership.ts';
import type { PublicationNames } from './publishing/names.ts';

export interface Scope {
  database: RetryingDatabase;
  server: Server;
  names: PublicationNames;
  selection: Selection;
}

/** The tables, the publications and the notes, all from one snapshot. */
export interface View {
  /** Every hypertable, and the plain tables when any are selected. */
  all: LiveTable[];
  /** By the oid of the root. */
  selected: Map<number, LiveTable>;
  membership: Membership;
  notes: Notes;
}

export const READ_SNAPSHOT = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY';

/**
 * `alsoChunksOf` picks unselected tables whose chunks are needed all the same. With a `slot`, only the publications
 * that it reads count.
 */
export async function loadView(
  db: Queryable,
  { server, names, selection }: Scope,
  alsoChunksOf: (table: LiveTable) => boolean = () => false,
  slot: string | null = null,
): Promise<View> {
  const isSelected = (table: LiveTable) => selection.has(table.kind, table);
  const all = await loadTables(db, server, {
    plainTables: !selection.tables.isEmpty,
    chunksOf: (table) => isSelected(table) || alsoChunksOf(table),
  });
  const notes = await readNotes(db, names);
  return {
    all,
    selected: new Map(all.filter(isSelected).map((table) => [table.root.oid, table])),
    membership: await Membership.load(db, server, names, slot === null ? 'all' : (notesOf(notes, slot)?.pool ?? [])),
    notes,
  };
}

export const viewOf = (scope: Scope): Promise<View> =>
  scope.database.transaction(READ_SNAPSHOT, (db) => loadView(db, scope));

/** The settings that decide what can be captured, and how. */
const SETTINGS = [
  'compression_wal_markers',
  'compressed_direct_batch_delete',
  'event_triggers',
  'chunk_auto_publication',
  'direct_compress_copy',
  'direct_compress_insert',
].map((name) => `current_setting('timescaledb.enable_${name}', true)`);

type Moment = { snapshot: string; lsn: string; settings: string; timescale: string | null };

const MOMENT = `
  SELECT pg_current_snapshot()::text AS snapshot, pg_current_wal_lsn() AS lsn, concat(${SETTINGS}) AS settings,
    (SELECT extversion FROM pg_extension WHERE extname = 'timescaledb') AS timescale`;

/** Keeps a view current, and the directory in step with it. */
export class Survey {
  readonly directory = new Directory();
  readonly #scope: Scope;
  readonly #slot: string | null;
  readonly #listeners: ((view: View, differences: Differences, at: bigint) => void)[] = [];
  #view: View | null = null;
  #settings: string | null = null;
  #snapshot = '';
  #visibility: Visibility | null = null;
  #fingerprint: Fingerprint | null = null;
  #namesFingerprint = '';
  #namesCheckedAt = 0n;

  constructor(scope: Scope, slot: string | null = null) {
    this.#scope = scope;
    this.#slot = slot;
  }

  get view(): View {
    if (!this.#view) throw new Error('The catalog has not been read yet');
    return this.#view;
  }

  /** What the view is known to be as recent as. */
  get visibility(): Visibility | null {
    return this.#visibility;
  }

  onChange(listener: (view: View, differences: Differences, at: bigint) => void): void {
    this.#listeners.push(listener);
  }

  /** Costs one statement while nothing commits, and two while the catalog stays the same. */
  async refresh(): Promise<View> {
    await this.#scope.database.transaction(READ_SNAPSHOT, (db) => this.#look(db));
    return this.view;
  }

  /** Reads all again, after a change that no fingerprint shows. */
  reload(): Promise<View> {
    [this.#snapshot, this.#fingerprint] = ['', null];
    return this.refresh();
  }

  /** Makes the view as recent as a transaction in the stream, which can arrive a moment before it is visible. */
  async catchUp(xid: number): Promise<void> {
    for (let round = 0; !this.#visibility?.sees(xid); round++) {
      if (round > 0) await sleep(Math.min(round, 100));
      await this.refresh();
    }
  }

  /** Where the catalog is not in the stream, only asking tells whether a hypertable was renamed before a commit. */
  checkNames(commitLsn: bigint): Promise<void> | undefined {
    const { server, selection } = this.#scope;
    const needless = this.view.membership.catalogStreamed || !server.timescale || selection.hypertables.isEmpty;
    return needless || commitLsn < this.#namesCheckedAt ? undefined : this.#askNames();
  }

  async #askNames(): Promise<void> {
    const sql = `SELECT pg_current_wal_lsn() AS lsn, ${NAMES_FINGERPRINT_SQL} AS names`;
    const { lsn, names } = await one<{ lsn: string; names: string }>(this.#scope.database, sql);
    if (names !== this.#namesFingerprint) await this.refresh();
    this.#namesFingerprint = names;
    this.#namesCheckedAt = parseLsn(lsn);
  }

  #adopt(view: View, differences: Differences, at: bigint): void {
    this.#view = view;
    for (const listener of this.#listeners) listener(view, differences, at);
  }

  async #look(db: Queryable): Promise<void> {
    const { server, selection } = this.#scope;
    const { snapshot, lsn, settings, timescale } = await one<Moment>(db, MOMENT);
    this.#settings ??= settings;
    if (timescale !== server.timescale || settings !== this.#settings) {
      const news = timescale === server.timescale ? 'has other settings now' : `is now ${timescale ?? 'removed'}`;
      throw new HypertailError(`TimescaleDB ${news}`, { remedy: 'Its catalog is read afresh.', retryable: true });
    }
    if (snapshot === this.#snapshot) return;
    const current = await fingerprint(db, server, Membership.watched(server), NOTES_ROWS);
    if (current.text !== this.#fingerprint?.text) {
      const wasSelected = ({ kind, hypertable }: LiveTable) =>
        this.directory.sources.get(hypertable?.id ?? 0)?.names.entries.some((name) => selection.has(kind, name)) ??
        false;
      const view = await loadView(db, this.#scope, wasSelected, this.#slot);
      const differences = this.directory.absorb(view.all, parseLsn(lsn), view.membership.catalogStreamed);
      this.#adopt(view, differences, parseLsn(lsn));
    } else if (current.apart !== this.#fingerprint.apart) {
      const notes = await readNotes(db, this.#scope.names);
      this.#adopt({ ...this.view, notes }, { vanished: [], restated: [], widened: [] }, parseLsn(lsn));
    }
    this.#fingerprint = current;
    this.#snapshot = snapshot;
    this.#visibility = new Visibility(snapshot);
  }
}
