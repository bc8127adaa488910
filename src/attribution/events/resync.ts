import { sortableLsn } from '../../change/lsn.ts';
import type { Settings } from '../config.ts';
import type { Resync, SourceTable, Truncate } from '../model/edit.ts';
import { LAST_US } from '../model/time.ts';
import { UnreadableEvent } from './event.ts';
import { asTime, isRow } from './values.ts';

const POSITION = /^(?!0{16})[0-9A-F]{16}$/;
const BOUND = /^-?\d+(?:-\d\d-\d\dT[\d:.]+Z)?$/;

/** A bound may lie outside the years that a span can start in. */
function boundUs(bound: unknown, unbounded: number, unit: Settings['timeunit']): number {
  if (bound === null) return unbounded;
  if (typeof bound !== 'string' || !BOUND.test(bound)) throw new UnreadableEvent('its range is not one of times');
  const isEarly = bound.startsWith('-') || (bound[4] === '-' && bound < '1970');
  return asTime(bound, unit) ?? (isEarly ? 0 : Number(LAST_US));
}

export function readResync(resync: unknown, table: SourceTable, { columns, timeunit }: Settings): Resync | Truncate {
  if (!isRow(resync) || typeof resync.before !== 'string' || !POSITION.test(resync.before)) {
    throw new UnreadableEvent('it is a resync without a position');
  }
  const { range, before } = resync;
  if (range === null) {
    // A truncate voids its own position too, so it is placed after every id of the LSN before.
    return { op: 'truncate', table, stamp: { position: `${sortableLsn(BigInt(`0x${before}`) - 1n)}~`, copy: false } };
  }
  if (table !== 'span' || !isRow(range) || range.column !== columns.start_time) {
    throw new UnreadableEvent(
      `it repairs a range of another column than ${columns.start_time}, so deleted spans may remain in the results`,
    );
  }
  const [start_us, end_us] = [boundUs(range.start, 0, timeunit), boundUs(range.end, Number(LAST_US), timeunit)];
  return { op: 'resync', range: { start_us, end_us, position: before } };
}
