/**
 * A position names a message's place in the stream: `SYSTEM.TIMELINE/CURSOR`, where the cursor is the message's id.
 * A message that has no such place, as a copied row has none, gets the cursor before it and `~` with a unique suffix.
 * Either may end with `~@` and a mark that says how far copies had got.
 */

import { formatLsn, sortableLsn } from '../change/lsn.ts';
import { HypertailError } from '../errors.ts';
import type { Logger } from '../logger.ts';
import type { Lineage } from '../postgres/replication.ts';

export const positionPrefix = ({ systemId, timeline }: Lineage): string => `${systemId}.${timeline}/`;

const POSITION = /^(\d+)\.(\d+)\/(([0-9A-F]{16})[^~]*)/;

export interface History extends Lineage {
  /** The end of the server's WAL. */
  head: bigint;
  /** Where the server's history left each earlier timeline. */
  ends: ReadonlyMap<number, bigint>;
}

const divergence = (what: string) =>
  new HypertailError(`${what}, so the server has been restored or replaced`, {
    remedy: 'Drop the slot and set postgresql.replicationslot.onloss = "snapshot" to start afresh.',
  });

/** How much of the WAL up to `lsn` on `timeline` this server has too. */
export function sharedUpTo(history: History, timeline: number, lsn: bigint, log: Logger): bigint {
  const end = timeline === history.timeline ? history.head : history.ends.get(timeline);
  if (end === undefined)
    throw divergence(`Events were delivered from timeline ${timeline}, which this server was never on`);
  if (lsn <= end) return lsn;
  if (timeline === history.timeline)
    throw divergence(`Events were delivered up to ${formatLsn(lsn)}, beyond the end of the WAL`);
  log.warn(
    `The server was promoted at ${formatLsn(end)}, but the stream had reached ${formatLsn(lsn)}: the sink may hold changes that ` +
      'the failover has undone. Name the standby in synchronized_standby_slots to prevent this.',
  );
  return end;
}

/** The mark in the sink's position; empty when it has none, or is from another cluster. */
export function copyMarkOf(position: string | null, { systemId }: Lineage): string {
  return (position?.startsWith(`${systemId}.`) && position.split('~@')[1]) || '';
}

/** The id up to which a replay repeats what the sink holds; empty when that is not known. */
export function cursorOf(position: string | null, history: History, log: Logger): string {
  const [, systemId, timeline, cursor = '', hex] = POSITION.exec(position ?? '') ?? [];
  if (systemId !== history.systemId) return '';
  const lsn = BigInt(`0x${hex}`);
  const shared = sharedUpTo(history, Number(timeline), lsn, log);
  // A transaction that commits right where the timelines part is not the same on both.
  return shared === history.ends.get(Number(timeline)) ? sortableLsn(shared) : cursor;
}
