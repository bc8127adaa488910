import { OWN_PREFIX } from '../../../src/postgres/writers.ts';
import { GiveUp, uniqueName, waitFor } from '../../rig/index.js';
import { startJava } from './java.js';
import { THE_END } from './streams.js';

const PUBLICATION = 'debezium';

/** Our keys in `sink.debezium`, and Debezium's properties. */
const PROPERTIES = {
  decimal: 'decimal.handling.mode',
  time: 'time.precision.mode',
  binary: 'binary.handling.mode',
  hstore: 'hstore.handling.mode',
  interval: 'interval.handling.mode',
  placeholder: 'unavailable.value.placeholder',
  transactions: 'provide.transaction.metadata',
};

/** The real transform, set up as our keys in `sink.flat` say. */
function flattening({ deletes, fields, headers, prefix }) {
  const options = Object.entries({
    type: 'io.debezium.transforms.ExtractNewRecordState',
    'delete.tombstone.handling.mode': deletes,
    'add.fields': fields,
    'add.headers': headers,
    'add.fields.prefix': prefix?.fields,
    'add.headers.prefix': prefix?.headers,
  }).filter(([, value]) => value !== undefined);
  return { transforms: 'f', ...Object.fromEntries(options.map(([key, value]) => [`transforms.f.${key}`, `${value}`])) };
}

function propertiesOf(database, name, { tables, snapshot, debezium, heartbeat, flat }) {
  const { hostname, port, username, password } = new URL(database.url);
  return {
    name,
    'connector.class': 'io.debezium.connector.postgresql.PostgresConnector',
    'offset.storage': 'org.apache.kafka.connect.storage.MemoryOffsetBackingStore',
    'database.hostname': hostname,
    'database.port': port || '5432',
    'database.user': decodeURIComponent(username),
    'database.password': decodeURIComponent(password),
    'database.dbname': database.name,
    'topic.prefix': 'p',
    'plugin.name': 'pgoutput',
    'slot.name': uniqueName(PUBLICATION),
    'publication.name': PUBLICATION,
    'publication.autocreate.mode': 'disabled',
    'snapshot.mode': snapshot ? 'initial' : 'no_data',
    'skipped.operations': 'none',
    'message.prefix.exclude.list': OWN_PREFIX,
    'record.processing.threads': '1',
    'heartbeat.interval.ms': String(heartbeat?.interval ?? 0),
    'table.include.list': [...tables, THE_END].map((table) => `public\\.${table}`).join(','),
    ...Object.fromEntries(Object.entries(debezium).map(([key, value]) => [PROPERTIES[key], String(value)])),
    ...(flat && flattening(flat)),
  };
}

/** Starts an embedded engine for each named run, and waits until all are streaming. */
export async function startDebezium(database, runs) {
  const tables = new Set(Object.values(runs).flatMap((run) => run.tables));
  await database.query(
    `CREATE PUBLICATION ${PUBLICATION} FOR TABLE ${[...tables, THE_END].map((table) => `"${table}"`)}`,
  );
  const engines = Object.entries(runs).map(([name, run]) => propertiesOf(database, name, run));
  const java = await startJava('RunDebezium', engines);
  const until = (what, condition) => {
    const check = () => {
      if (!java.running) throw new GiveUp(`Debezium ended:\n${java.stderr}`);
      return condition();
    };
    return waitFor(check, { what, timeoutMs: 240_000 });
  };
  const streaming = `SELECT FROM pg_stat_replication JOIN pg_replication_slots ON active_pid = pid
    WHERE slot_name = ANY ($1) AND state IN ('catchup', 'streaming')`;
  const slots = engines.map((engine) => engine['slot.name']);
  await until('Debezium to stream', async () => (await database.rows(streaming, [slots])).length === slots.length);

  const isTheEnd = ({ topic }) => topic.endsWith(THE_END);
  return {
    stop: java.stop,
    /** The events of one run, up to the row of `writeTheEnd`. */
    async eventsOf(name) {
      const events = () => java.lines.filter(({ engine }) => engine === name);
      await until(`the last event of ${name}`, () => events().some(isTheEnd));
      return events().slice(0, events().findIndex(isTheEnd));
    },
  };
}
