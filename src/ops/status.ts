import type { TimeRange } from '../change/change.ts';

/** What the stream cannot capture, with the way to fix it. */
export interface Gap {
  /** A stable word for the metric's label, such as `no_replica_identity`. */
  kind: string;
  /** `schema.table`; empty when it concerns the whole database. */
  table: string;
  /** Only a stored gap has these three. A range of null is the whole table. */
  id?: string;
  range?: TimeRange | null;
  position?: string;
  problem: string;
  /** SQL or a command. */
  remedy: string;
}

export interface SnapshotProgress {
  table: string;
  rows: number;
  /** From the planner's statistics. */
  estimatedRows: number;
  chunksDone: number;
  chunks: number;
  rowsPerSecond: number;
  secondsLeft: number | null;
}

/** The copies that are still to be made, by their reason. */
export interface OwedCopies {
  snapshots: number;
  lateChunks: number;
  repairs: number;
}

export type Phase = 'starting' | 'standby' | 'streaming' | 'reconnecting' | 'stopping';

/** The streamer's state at one moment. Metrics, health routes and `status` all read it; the hot path only counts. */
export interface Status {
  phase: Phase;
  /** Changes committed from now on will be delivered. */
  ready: boolean;
  /** Why the process should be restarted; null when it is well. An outage that it is waiting out is not that. */
  stuck: string | null;
  slot: {
    name: string;
    confirmedLsn: string | null;
    auditedLsn: string | null;
    lagBytes: number | null;
    retainedWalBytes: number | null;
  };
  /** The age of the oldest commit that is not yet durable; 0 when caught up. */
  lagSeconds: number;
  /** Running totals of changes that gave at least one message. */
  events: readonly { table: string; op: string; count: number }[];
  transactions: number;
  largestTransaction: number;
  reconnects: number;
  sink: { type: string; available: boolean; delivered: number; errors: number; deadLetters: number };
  snapshots: readonly SnapshotProgress[];
  /** Null while there is no stream. */
  owed: OwedCopies | null;
  gaps: readonly Gap[];
}
