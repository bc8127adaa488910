import { holdsRows } from '../../catalog/evidence.ts';
import type { LiveTable } from '../../catalog/inventory.ts';
import { displayName } from '../../change/table.ts';
import { messageOf } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import type { Gap } from '../../ops/status.ts';
import { isRefusal, lostRace } from '../../postgres/errors.ts';
import { describeHolders, type LockHolder } from '../../postgres/locks.ts';
import { SerialQueue } from '../../waiting.ts';
import { levelOf } from '../gaps.ts';
import type { Scope, Survey, View } from '../survey.ts';
import { applyEdits } from './apply.ts';
import { auditBatches, lateDebts, mergeDebts, type Owed, recordDebts, resendCommand } from './late.ts';
import { type BatchSupport, batchSupportOf, editsFor, isBatchStep, planTable, type Step } from './plan.ts';
import { reads } from './pool.ts';

/** A published table cannot become a hypertable, so a new plain table is left alone until it has held rows this long. */
export const SETTLE_MS = 2000;

/** A lock that is held for less than this is not worth a line in the log. */
const QUIET_LOCK_MS = 1000;

/** Keeps the selected tables and their chunks in the publications, and records a copy for each that comes late. */
export class Publisher {
  /** The roots of the tables whose relations all count as `baseline` for now. */
  readonly adopting = new Set<number>();
  /** Relations of newly selected tables. The stream starts with their publication, so no copy is owed to this slot. */
  readonly baseline = new Set<number>();
  /** The steps that the last pass could not get a lock for. */
  blocked: Step[] = [];
  /** Gaps that only show while running, by what they are about. */
  readonly gaps = new Map<string, Gap>();
  batches: BatchSupport;
  readonly #scope: Scope;
  readonly #survey: Survey;
  readonly #slot: string;
  readonly #log: Logger;
  readonly #holdingRowsSinceMs = new Map<number, number>();
  /** When each relation was first found locked; Infinity once the log has said so. */
  #lockedSinceMs = new Map<number, number>();
  /** Steps whose debts are stored. */
  readonly #recorded = new Set<number>();
  #merged: Owed[] = [];
  #planned: { view: View; steps: Step[] } | null = null;
  readonly #queue = new SerialQueue();

  constructor(scope: Scope, survey: Survey, slot: string, log: Logger) {
    this.#scope = scope;
    this.#survey = survey;
    this.#slot = slot;
    this.#log = log;
    this.batches = batchSupportOf(scope.server);
    survey.onChange((view, differences) => {
      const converging = ({ table }: Owed) => levelOf(table, view.membership, scope.server) === 'converging';
      this.#merged.push(...mergeDebts(view, differences).filter(converging));
    });
  }

  /** What is not yet where it belongs, among the tables that this role can publish. */
  get steps(): Step[] {
    const { view } = this.#survey;
    if (this.#planned?.view !== view) {
      const tables = [...view.selected.values()].filter(({ owned, logged }) => owned && logged);
      this.#planned = { view, steps: tables.flatMap((table) => planTable(table, view.membership, this.batches)) };
    }
    return this.#planned.steps;
  }

  /** Stores the debts of late chunks. It takes no lock on them, so the stream can wait for it. */
  async owe(): Promise<void> {
    const { membership } = this.#survey.view;
    await this.#owe(this.steps.filter(({ chunk, relation }) => chunk || membership.isInUnreadPool(relation)));
  }

  /** Looks, and publishes what it can get the lock for. Resolves to the steps that were taken. */
  pass(only: (step: Step) => boolean = () => true): Promise<Step[]> {
    return this.#queue.run(() => this.#pass(only));
  }

  /** Publishes what a transaction has made, unless that has been done. */
  async passAfter(xid: number): Promise<void> {
    await this.#survey.catchUp(xid);
    if (this.steps.some(isBatchStep)) await this.pass();
  }

  async #pass(only: (step: Step) => boolean): Promise<Step[]> {
    await this.#survey.refresh();
    const { membership } = this.#survey.view;
    const steps = await this.#due(this.steps.filter(only));
    await this.#owe(steps);
    this.blocked = [];
    if (steps.length === 0) return [];

    const { database, names } = this.#scope;
    const done: Step[] = [];
    const locked = new Map<Step, LockHolder[]>();
    for (const [{ step }, result] of await applyEdits(database.once, editsFor(steps, membership, names))) {
      if (result.outcome === 'done') done.push(step);
      else if (result.outcome === 'refused') this.#refused(step, result.error);
      else locked.set(step, result.holders);
    }
    this.blocked = [...locked.keys()];
    this.#logLocked(locked);
    const lateChunks = new Set(steps.filter(({ late }) => late).map(({ chunk }) => chunk));
    for (const step of done) {
      if (isBatchStep(step) && !lateChunks.has(step.chunk)) await this.#audit(step);
      else if (!step.chunk && step.from) this.#logMove(step);
    }
    for (const { relation } of done) {
      this.gaps.delete(`refused ${relation.oid}`);
      for (const set of [this.#recorded, this.#holdingRowsSinceMs, this.baseline]) set.delete(relation.oid);
    }
    if (done.length > 0) this.#log.verbose(`Published ${done.length} relations`);
    await this.#survey.refresh();
    return done;
  }

  /** Leaves out the new plain tables that may yet become hypertables. */
  async #due(steps: readonly Step[]): Promise<Step[]> {
    const { server, selection, database } = this.#scope;
    const staysPlain = (table: LiveTable) =>
      table.partitions || (selection.tables.namesExactly(table) && !selection.hypertables.matches(table));
    const isNew = ({ late, chunk, table }: Step) =>
      server.timescale &&
      late &&
      !chunk &&
      !staysPlain(table) &&
      !this.adopting.has(table.root.oid) &&
      !this.baseline.has(table.root.oid);
    const unseen = steps.filter((step) => isNew(step) && !this.#holdingRowsSinceMs.has(step.relation.oid));
    const holding = await holdsRows(
      database.once,
      unseen.map(({ relation }) => relation.oid),
    );
    for (const [root, holds] of holding) if (holds) this.#holdingRowsSinceMs.set(root, performance.now());
    const heldMs = ({ relation }: Step) => performance.now() - (this.#holdingRowsSinceMs.get(relation.oid) ?? Infinity);
    return steps.filter((step) => !isNew(step) || heldMs(step) >= SETTLE_MS);
  }

  async #owe(steps: readonly Step[]): Promise<void> {
    const { view } = this.#survey;
    const shared = view.notes.slots.length > 1;
    const late = steps.filter(
      (step) => step.late && !this.#recorded.has(step.relation.oid) && (shared || !this.#isBaseline(step)),
    );
    const merged = [...this.#merged];
    if (late.length + merged.length === 0) return;
    const owed = lateDebts(view, late);
    await recordDebts(this.#scope, [...owed, ...merged], ({ name, pool }, { step }) => {
      if (name === this.#slot) return !(step && this.#isBaseline(step));
      const readsAll = view.membership.unreadPool.every((opened) => reads(pool, { opened }));
      return step !== undefined && !(readsAll && view.membership.isInUnreadPool(step.relation));
    });
    for (const { step, debt } of owed) {
      if (!step || this.#recorded.has(step.relation.oid)) continue;
      this.#recorded.add(step.relation.oid);
      if (debt.newerThan !== undefined && step.to === 'main' && !this.#isBaseline(step))
        this.#log.warn(splitWarning(step));
    }
    await this.#survey.refresh();
    this.#merged = this.#merged.filter((item) => !merged.includes(item));
  }

  #isBaseline({ table, relation }: Step): boolean {
    return this.adopting.has(table.root.oid) || this.baseline.has(relation.oid);
  }

  async #audit(step: Step): Promise<void> {
    if (this.#isBaseline(step) || !step.table.readable) return;
    const finding = await auditBatches(this.#scope, step).catch((error) =>
      lostRace(error) || isRefusal(error) ? null : Promise.reject(error),
    );
    if (finding && 'debt' in finding) await recordDebts(this.#scope, [finding], () => true);
    else if (finding) this.gaps.set(`batches ${step.relation.oid}`, finding);
  }

  #logLocked(locked: ReadonlyMap<Step, LockHolder[]>): void {
    const nowMs = performance.now();
    const since = ({ relation }: Step) => this.#lockedSinceMs.get(relation.oid) ?? nowMs;
    const due = [...locked].filter(([step]) => nowMs - since(step) >= QUIET_LOCK_MS);
    this.#lockedSinceMs = new Map([...locked.keys()].map((step) => [step.relation.oid, since(step)]));
    for (const [{ relation }] of due) this.#lockedSinceMs.set(relation.oid, Infinity);
    if (!due[0]) return;
    const what = displayName(due[0][0].relation) + (due.length > 1 ? ` and ${due.length - 1} more relations` : '');
    const holders = describeHolders(due.flatMap(([, some]) => some));
    this.#log.warn(`Publishing ${what} waits for a lock that ${holders} holds. The stream goes on meanwhile.`);
  }

  #refused(step: Step, error: unknown): void {
    if (isBatchStep(step) && step.to === 'main') {
      // Some versions allow no change of a compressed relation's identity.
      this.batches = 'inserts';
      this.#planned = null;
      return;
    }
    this.gaps.set(`refused ${step.relation.oid}`, {
      kind: 'not_published',
      table: displayName(step.table),
      problem: `${displayName(step.relation)} cannot be published: ${messageOf(error)}`,
      remedy: 'Mend that, or exclude the table. Hypertail keeps trying.',
    });
  }

  #logMove({ table, to }: Step): void {
    const change = to === 'main' ? 'has a replica identity now' : 'has no replica identity any more';
    this.#log.info(
      `${displayName(table)} ${change}: its updates and deletes are ${to === 'main' ? '' : 'not '}streamed`,
    );
  }
}

const splitWarning = (step: Step) =>
  `${displayName(step.relation)} was split off a chunk and is published only now, so deletes from it since the split ` +
  `are not captured. If there were any, clear that range downstream and run: ${resendCommand(step)}`;
