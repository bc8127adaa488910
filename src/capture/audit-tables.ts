import { Selection } from '../config/selection.ts';
import type { CopyTask, StreamState } from '../state/schema.ts';
import type { StateStore } from '../state/store.ts';
import type { AuditBaseline } from '../state/stored-audit.ts';
import { TableAudit, type TableAuditOptions } from './gaps/audit.ts';
import type { Arrival } from './gaps/compare.ts';
import { arrivalTask } from './snapshot/arrivals.ts';
import type { CopyQueue } from './snapshot/queue.ts';

/** Joins the table audit, which knows nothing of copies, with the copy queue. */

export interface AuditingOptions
  extends Pick<
    TableAuditOptions,
    'database' | 'server' | 'names' | 'selection' | 'poller' | 'gaps' | 'streamPosition'
  > {
  store: StateStore;
  stream: StreamState;
  queue: Pick<CopyQueue, 'of'>;
}

export function createTableAudit(options: AuditingOptions, stored: AuditBaseline | null): TableAudit {
  const { server, poller, store, stream, queue } = options;
  const planCopy = (arrival: Arrival) =>
    arrivalTask(arrival, poller.view.membership, server, queue.of(arrival.table.root.oid) ?? []);
  const storeCopies = async (tasks: CopyTask[]) => {
    await store.addTasks(async () => new Map([[store.slot, tasks]]));
    await poller.refresh();
  };
  const formerSelection = stream.selection && new Selection(stream.selection);
  return new TableAudit({ ...options, formerSelection, planCopy, storeCopies }, stored);
}
