// A history as changes to a schema's tables, and those as SQL and as the streamer's events.
import pg from 'pg';
import { formatLsn, sortableLsn } from '../../../src/change/lsn.ts';

/** Gives `{ op, table, before, after, spanId, lsn }` for each row. Every step is a transaction. */
export function changesOf(schema, steps, firstLsn = 1n << 60n) {
  const [table] = schema.tables;
  const changes = [];
  for (const [index, { op, before, after, rows }] of steps.entries()) {
    const lsn = firstLsn + BigInt(8 * index);
    const need = (lookup, row) => changes.push({ op: 'insert', table: lookup, after: row, lsn });
    const rowOf = (span) => span && schema.rowOf(span, need);
    if (op === 'snapshot') {
      for (const span of rows) changes.push({ op: 'read', table, after: rowOf(span), spanId: span.id, lsn });
    } else {
      changes.push({ op, table, before: rowOf(before), after: rowOf(after), spanId: (after ?? before)?.id, lsn });
    }
  }
  return changes;
}

const textOf = (value) => (typeof value === 'object' ? JSON.stringify(value) : String(value));
const literal = (value) => (value === null ? 'NULL' : pg.escapeLiteral(textOf(value)));
const changedColumns = (before, after) =>
  Object.keys(after).filter((name) => literal(before[name]) !== literal(after[name]));

export function sqlOf({ op, table, before, after }) {
  const name = `${table.schema}.${pg.escapeIdentifier(table.name)}`;
  const pairs = (row, columns) => columns.map((column) => `${pg.escapeIdentifier(column)} = ${literal(row[column])}`);
  const where = () => pairs(before, table.key).join(' AND ');
  if (op === 'truncate') return `TRUNCATE ${name};`;
  if (op === 'delete') return `DELETE FROM ${name} WHERE ${where()};`;
  if (op === 'update') {
    const changed = changedColumns(before, after);
    return `UPDATE ${name} SET ${pairs(after, changed.length > 0 ? changed : table.key)} WHERE ${where()};`;
  }
  if (op === 'read') return '';
  return `INSERT INTO ${name} (${Object.keys(after).map(pg.escapeIdentifier)}) VALUES (${Object.values(after).map(literal)});`;
}

/** As the streamer writes it: a bigint with all its digits, and a jsonb as a string. */
function rowJson(row) {
  const valueJson = (value) => {
    if (value === null || typeof value === 'bigint' || typeof value === 'number') return String(value);
    return JSON.stringify(textOf(value));
  };
  return row ? `{${Object.entries(row).map(([name, value]) => `"${name}":${valueJson(value)}`)}}` : 'null';
}

const OPS = { read: 'r', insert: 'c', update: 'u', delete: 'd', truncate: 't' };
const SCHEMA = '{"type":"struct","fields":[{"type":"string","field":"payload"}]}';

/** The messages for the changes, each `{ id, table, key, value, spanId }`. `commitMs` is the time of every commit. */
export function eventsOf(changes, format, commitMs = 1_000_000) {
  return changes.flatMap(({ op, table, before, after, spanId, lsn }, index) => {
    const id = op === 'read' ? `copy:${index}` : `${sortableLsn(lsn)}:${String(index).padStart(8, '0')}`;
    const keyOf = (row) => row && Object.fromEntries(table.key.map((name) => [name, row[name]]));
    const oldKey = before && {
      ...Object.fromEntries(Object.keys(before).map((name) => [name, null])),
      ...keyOf(before),
    };
    const isKeyChange = op === 'update' && rowJson(keyOf(before)) !== rowJson(keyOf(after));
    const position = format === 'classic' ? `"${formatLsn(lsn)}"` : lsn;
    const source = `{"schema":"${table.schema}","table":"${table.name}","ts_ms":${commitMs},"lsn":${position}}`;
    const event = (kind, old, row) => {
      const payload = `{"before":${rowJson(old)},"after":${rowJson(row)},"source":${source},"op":"${OPS[kind]}"}`;
      return format === 'classic' ? `{"schema":${SCHEMA},"payload":${payload}}` : payload;
    };

    let values = [event(op, op === 'delete' || isKeyChange ? oldKey : null, after)];
    if (format === 'debezium' && op === 'delete') values.push(null);
    if (format === 'debezium' && isKeyChange) values = [event('delete', oldKey), null, event('insert', null, after)];
    return values.map((value, part) => ({
      id: part === 0 ? id : `${id}.${part}`,
      table,
      key: String(spanId),
      value,
      spanId,
    }));
  });
}

/** In any order, or in any that keeps each span's own events in theirs, and with a third of them again later. */
export function scramble(events, random, { keepRowOrder = false } = {}) {
  let order = random.shuffle(events);
  if (keepRowOrder) {
    const queues = new Map(events.map(({ spanId }) => [spanId, []]));
    for (const event of events) queues.get(event.spanId).push(event);
    order = order.map(({ spanId }) => queues.get(spanId).shift());
  }
  const repeats = order.flatMap((event, place) =>
    random.chance(0.33) ? [[random.between(place, order.length) + 0.5, event]] : [],
  );
  return [...order.entries(), ...repeats].sort(([a], [b]) => a - b).map(([, event]) => event);
}
