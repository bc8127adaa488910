import { parseLsn, sortableLsn } from '../../change/lsn.ts';
import type { Stamp } from '../model/version.ts';
import { asText, asTime, isRow, member, parseJson, type Row } from './values.ts';

/** Its message names what is wrong, and never holds a value. */
export class UnreadableEvent extends Error {}

/** What the classic format and Debezium's have in common. */
export interface ChangeEvent {
  op: 'read' | 'insert' | 'update' | 'delete' | 'truncate' | 'resync';
  stamp: Stamp;
  schema: string | null;
  table: string | null;
  before: Row | null;
  after: Row | null;
  /** What a resync says, not yet checked. */
  resync: unknown;
  /** Null for a copied row and for a resync. */
  commitUs: number | null;
}

const OPS = new Map<unknown, ChangeEvent['op']>([
  ['r', 'read'],
  ['c', 'insert'],
  ['u', 'update'],
  ['d', 'delete'],
  ['t', 'truncate'],
  ['resync', 'resync'],
]);

const STREAMED_ID = /^[0-9A-F]{16}[\w:.-]{0,200}$/;

/** Gives null for an event that changes no row, such as a compression or a dropped chunk. */
export function parseEvent(value: string, id: string | undefined): ChangeEvent | null {
  const payload = payloadOf(value);
  if (!isRow(payload) || !isRow(payload.source) || typeof payload.op !== 'string') {
    throw new UnreadableEvent('it is not a change event in JSON');
  }
  const { source, before, after } = payload;
  const op = OPS.get(payload.op);
  if (!op) return null;
  const stamp = stampOf(id, source.lsn, op === 'read' || id?.startsWith('copy') === true);
  return {
    op,
    stamp,
    schema: asText(source.schema),
    table: asText(source.table),
    before: isRow(before) ? before : null,
    after: isRow(after) ? after : null,
    resync: payload.resync,
    commitUs: stamp.copy || op === 'resync' ? null : (asTime(source.ts_us, 'us') ?? asTime(source.ts_ms, 'ms')),
  };
}

const PAYLOAD = ',"payload":';

/** The schema is most of a message, so it is passed over when it stands where the streamer puts it. */
function payloadOf(value: string): unknown {
  const at = value.startsWith('{"schema":') ? value.indexOf(PAYLOAD) : -1;
  const json = (at > 0 && parseJson(`{${value.slice(at + 1)}`)) || parseJson(value);
  return isRow(json) && isRow(json.payload) ? json.payload : json;
}

function stampOf(id: string | undefined, lsn: unknown, copy: boolean): Stamp {
  if (!copy && id !== undefined && STREAMED_ID.test(id)) return { position: id, copy };
  // Without an id the change's own LSN has to do: it rises for each row, though not across rows.
  const text = asText(lsn) ?? '';
  try {
    return { position: sortableLsn(/^\d{1,19}$/.test(text) ? BigInt(text) : parseLsn(text)), copy };
  } catch {
    throw new UnreadableEvent('it has neither an event id nor source.lsn');
  }
}

/** The value of a column, or undefined when an update left it alone and it was not sent. */
export type ReadColumn = (name: string) => unknown;

/** The classic format leaves such a column out, and Debezium's puts a placeholder in it. */
export function columnsAfter({ op, after }: ChangeEvent, placeholder: string): ReadColumn {
  if (!after) throw new UnreadableEvent('it has no row');
  return (name) => {
    const value = member(after, name);
    if (value === undefined) return op === 'update' ? undefined : null;
    const text = typeof value === 'string' && value.startsWith(`{"${placeholder}"`) ? placeholder : value;
    return text === placeholder || (isRow(value) && member(value, placeholder) === placeholder) ? undefined : value;
  };
}

/** Reads a column that may not have been sent: gives nothing to spread in that case. */
export function ifSent<T extends object>(value: unknown, read: (value: unknown) => T): Partial<T> {
  return value === undefined ? {} : read(value);
}
