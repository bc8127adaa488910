/** What `add.fields` and `add.headers` of Debezium's ExtractNewRecordState can take from an envelope. */
import { sortableId } from '../../change/ids.ts';
import { EXIT, HypertailError } from '../../errors.ts';
import { VERSION } from '../../version.ts';
import { type FieldSchema, INT64, type Schema, STRING } from '../debezium/schema.ts';
import { SOURCE } from '../debezium/source.ts';
import { OPS, type TableEvent } from '../debezium/table-event.ts';
import type { TablePlan } from '../debezium/table-plan.ts';
import { BLOCK, type TransactionCounter } from '../debezium/transactions.ts';

/** A string's text or a number's digits. */
type Read = (event: TableEvent, plan: TablePlan, nowMs: number) => string | null;

export interface AddedField {
  schema: FieldSchema;
  read: Read;
}

export interface Origin {
  prefix: string;
  database: string;
  counter: TransactionCounter | undefined;
}

const commitMicros = ({ change }: TableEvent, nowMs: number) =>
  change.transaction?.commitTime.toString() ?? `${nowMs}000`;

const readers = ({ prefix, database, counter }: Origin): Record<string, Read> => {
  const place = ({ change }: TableEvent, plan: TablePlan) => counter?.place(change.transaction, plan.collection);
  return {
    op: ({ op }) => OPS[op],
    ts_ms: (_event, _plan, nowMs) => String(nowMs),
    ts_us: (_event, _plan, nowMs) => `${nowMs}000`,
    ts_ns: (_event, _plan, nowMs) => `${nowMs}000000`,
    position: ({ id }) => sortableId(id),
    'source.version': () => VERSION,
    'source.connector': () => 'postgresql',
    'source.name': () => prefix,
    'source.ts_ms': (event, _, nowMs) => commitMicros(event, nowMs).slice(0, -3),
    'source.snapshot': ({ change }) => (change.op === 'read' ? change.snapshot : null),
    'source.db': () => database,
    'source.sequence': ({ change: { transaction, lsn } }) =>
      JSON.stringify([transaction?.previousCommitLsn ? String(transaction.previousCommitLsn) : null, String(lsn)]),
    'source.ts_us': (event, _, nowMs) => commitMicros(event, nowMs),
    'source.ts_ns': (event, _, nowMs) => `${commitMicros(event, nowMs)}000`,
    'source.schema': (_, { layout }) => layout.name.schema,
    'source.table': (_, { layout }) => layout.name.name,
    'source.txId': ({ change }) => change.transaction?.xid.toString() ?? null,
    'source.lsn': ({ change }) => change.lsn.toString(),
    'source.xmin': () => null,
    'source.origin': ({ change }) => change.transaction?.origin?.name ?? null,
    'source.origin_lsn': ({ change }) => change.transaction?.origin?.lsn.toString() ?? null,
    'transaction.id': (event, plan) => place(event, plan)?.id ?? null,
    'transaction.total_order': (event, plan) => place(event, plan)?.total.toString() ?? null,
    'transaction.data_collection_order': (event, plan) => place(event, plan)?.inCollection.toString() ?? null,
  };
};

const membersOf = (name: string, schema: Schema): [string, Schema][] =>
  schema.type === 'struct' ? schema.fields.map((member) => [`${name}.${member.field}`, member]) : [];

/** By path. A name without a dot means the first that it matches. */
const SCHEMAS = new Map<string, Schema>([
  ...Object.entries({ op: STRING, ts_ms: INT64, ts_us: INT64, ts_ns: INT64, position: STRING }),
  ...membersOf('transaction', BLOCK),
  ...membersOf('source', SOURCE),
]);

const refusal = (message: string, remedy: string) =>
  new HypertailError(message, { remedy, exitCode: EXIT.configParse });

/** Each entry is `FIELD` or `STRUCT.FIELD`, and then perhaps `:NAME`. `key` is the configuration key that lists them. */
export function addedFields(key: string, entries: readonly string[], prefix: string, origin: Origin): AddedField[] {
  const reads = readers(origin);
  const fields = entries.map((entry) => {
    const [, wanted = '', name] = /^([^:]*)(?::([^:]+))?$/.exec(entry.trim()) ?? [];
    const [path, schema] = [...SCHEMAS].find(([each]) => each === wanted || each.endsWith(`.${wanted}`)) ?? [];
    const read = path && reads[path];
    if (!read || !schema) {
      const remedy = `Choose from ${[...SCHEMAS.keys()].join(', ')}. To rename one, write FIELD:NAME.`;
      throw refusal(`${key} has "${entry}", which is no field of an event`, remedy);
    }
    if (path.startsWith('transaction.') && !origin.counter) {
      const remedy = 'Set sink.debezium.transactions = true, or take it out.';
      throw refusal(`${key} has "${entry}", which means ${path}, but events are not numbered`, remedy);
    }
    const field = prefix + (name ?? wanted.replace('.', '_'));
    return { schema: { ...schema, optional: true, default: undefined, field }, read };
  });
  const names = fields.map(({ schema }) => schema.field);
  const repeated = names.find((name, index) => names.indexOf(name) !== index);
  if (repeated !== undefined) throw refusal(`${key} adds "${repeated}" twice`, 'Rename one with FIELD:NAME.');
  return fields;
}
