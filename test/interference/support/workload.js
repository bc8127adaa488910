// The workload cannot deadlock or fail by itself, whatever the timing:
// - TimescaleDB keeps SHARE UPDATE EXCLUSIVE on a hypertable from creating a chunk until the commit, so a transaction
//   that writes to several hypertables takes them in one order.
// - Sessions that share a table change different rows, and DDL on a shared table locks the hypertable before any chunk.
// - Compression and retention can deadlock with a reader, so their table is read only between them.
// - A transaction is held open only for a time, for the stream, or for sessions that use other tables.
import { COLUMNS, compressible, createHypertable, day, grid } from '../../e2e/support/replay.js';

const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}_${index}`);

/** After `setup`, this many transactions can open a chunk at once and still have each change delivered. */
export const BURST_TABLES = numbered('burst', 16);

const KEYED = numbered('keyed', 3);
const KEYLESS = numbered('keyless', 2);
const INGEST_TABLES = [...KEYED, ...KEYLESS];
const INGEST_SESSIONS = 3;
const STEPS = 24;
const STEPS_PER_CHUNK = 4;
const ROUNDS = 2;

/** Longer than Hypertail's polling interval, so that it meets the open transaction. */
const LONG_MS = [1100, 1400];

const addPrimaryKey = (table) => `ALTER TABLE ${table} ADD PRIMARY KEY (ts, dev)`;
const primaryKey = (table, create) => ({
  table,
  create,
  drop: `ALTER TABLE ${table} DROP CONSTRAINT ${table}_pkey`,
  add: addPrimaryKey(table),
});
const IDENTITY_INDEX = `CREATE UNIQUE INDEX identity ON indexed (ts, dev);
  ALTER TABLE indexed REPLICA IDENTITY USING INDEX identity`;

/** Tables that lose their key and get it back. Their updates are not captured meanwhile, so no replay is promised. */
const KEY_CHANGES = [
  primaryKey('rekeyed', createHypertable('rekeyed')),
  primaryKey('plain', `CREATE TABLE plain (${COLUMNS}); ${addPrimaryKey('plain')};`),
  primaryKey(
    'parted',
    `CREATE TABLE parted (${COLUMNS}) PARTITION BY RANGE (ts); ${addPrimaryKey('parted')};
    CREATE TABLE parted_rest PARTITION OF parted DEFAULT;`,
  ),
  {
    table: 'indexed',
    create: `CREATE TABLE indexed (${COLUMNS}); ${IDENTITY_INDEX};`,
    drop: 'DROP INDEX identity',
    add: IDENTITY_INDEX,
  },
];

const OTHER_HYPERTABLES = [...BURST_TABLES, ...KEYED, 'history', 'archive', 'altered'];

export const PLAIN_TABLES = ['pulse', 'plain', 'parted', 'indexed'];

/** The tables of which a replay has to equal the contents. */
export const replayedTables = (full) => [...OTHER_HYPERTABLES, ...KEYLESS, ...(full ? ['aging'] : [])];

/** The scheduler never starts these policies: the workload runs them, so that it sees their errors. */
const LATER = "initial_start => now() + interval '1 day'";
const POLICIES = `
  ${createHypertable('aging')} ${compressible('aging')}
  CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous) AS
    SELECT time_bucket('1 day', ts) AS ts, dev, sum(val) AS val FROM aging GROUP BY 1, 2 WITH NO DATA;
  SELECT add_compression_policy('aging', interval '1 day', ${LATER});
  SELECT add_retention_policy('aging', now() - (${day(0)}), ${LATER});
  SELECT add_continuous_aggregate_policy('daily', NULL, interval '1 day', interval '1 day', ${LATER});`;

export const schema = (full) =>
  [
    'CREATE TABLE pulse (id int PRIMARY KEY);',
    ...OTHER_HYPERTABLES.map((table) => createHypertable(table)),
    ...KEYLESS.map((table) => createHypertable(table, { key: false })),
    ...KEY_CHANGES.map(({ table, create }) => `${create} INSERT INTO ${table} ${grid(0, 1, 8)};`),
    full ? POLICIES : '',
  ].join('\n');

/** A transaction for each of `BURST_TABLES` opens a chunk, and none commits until all have. */
async function burst(trial, onDay) {
  let opened = 0;
  let allOpened;
  const together = new Promise((resolve) => {
    allOpened = resolve;
  });
  const open = (table) =>
    trial.session(`burst ${table}`, async (session) => {
      await session.run('BEGIN');
      await session.run(`INSERT INTO ${table} VALUES (${day(onDay)}, 1, 0)`);
      await session.run(`UPDATE ${table} SET val = 1 WHERE ts = ${day(onDay)}`);
      if (++opened === BURST_TABLES.length) allOpened();
      await trial.holdUntil(together, 'all transactions to open their chunks');
      await session.run('COMMIT');
    });
  await Promise.all(BURST_TABLES.map(open));
}

/** Short transactions that write the rows of device `dev`, and reach a new day at about the same step as the others. */
async function ingest(session, tables, dev) {
  const { random } = session;
  for (let step = 0; step < STEPS; step++) {
    const now = `${day(Math.floor(step / STEPS_PER_CHUNK))} + interval '${step} s'`;
    await session.run('BEGIN');
    for (const table of tables.filter(() => random.chance(0.6))) {
      await session.run(`INSERT INTO ${table} (ts, dev, val) VALUES (${now}, ${dev}, ${step})`);
      if (KEYLESS.includes(table)) continue;
      const some = `dev = ${dev} AND val = ${random.between(0, step)}`;
      if (random.chance(0.5)) await session.run(`UPDATE ${table} SET val = val + 1 WHERE ${some}`);
      else if (random.chance(0.3)) await session.run(`DELETE FROM ${table} WHERE ${some}`);
    }
    await session.run(random.chance(0.1) ? 'ROLLBACK' : 'COMMIT');
    await session.pause(40, 120);
  }
}

/** Long transactions that write to a chunk that is only just committed, and open more. */
async function backfill(trial, session, table, { prepared }) {
  const name = `'${table} ${trial.mode} ${trial.seed}'`;
  for (let round = 0; round < ROUNDS; round++) {
    const first = 10 * round;
    await session.run(`INSERT INTO ${table} VALUES (${day(first)}, 0, 0)`);
    await session.run('BEGIN');
    await session.run(`INSERT INTO ${table} ${grid(first, first + session.random.between(1, 3), 50)}`);
    await session.run(`UPDATE ${table} SET val = val + 1 WHERE dev < 3`);
    if (prepared) await session.run(`PREPARE TRANSACTION ${name}`);
    await session.pause(...LONG_MS);
    await trial.holdUntilDelivery();
    await session.run(prepared ? `COMMIT PREPARED ${name}` : 'COMMIT');
  }
}

async function readLong(session, tables) {
  await session.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
  for (const table of tables) await session.run(`SELECT count(*) FROM ${table}`);
  await session.pause(...LONG_MS);
  await session.run('COMMIT');
}

async function alterColumnsAndIndexes(session) {
  const changes = [
    'ALTER TABLE altered ADD COLUMN note text',
    'CREATE INDEX by_note ON altered (note)',
    'ALTER TABLE altered RENAME COLUMN note TO remark',
    'DROP INDEX by_note',
    'ALTER TABLE altered DROP COLUMN remark',
  ];
  for (let round = 0; round < ROUNDS; round++) {
    for (const change of changes) {
      await session.pause(100, 300);
      await session.run(`LOCK TABLE ONLY altered; ${change}`);
    }
  }
}

/** Drops a key and adds it again with changes in between: in one transaction, and in a transaction each. */
async function changeKey(session, { table, drop, add }) {
  const update = `UPDATE ${table} SET val = val + 1`;
  const remove = () => `DELETE FROM ${table} WHERE dev = ${session.random.between(2, 8)}`;
  const together = () => session.runWithoutKey([drop, update, remove(), add].join('; '));
  const apart = async () => {
    await session.run(drop);
    await session.retryWithoutKey(update);
    await session.pause(0, 600);
    await session.retryWithoutKey(remove());
    await session.run(add);
  };
  for (const [index, change] of session.random.shuffle([together, together, apart]).entries()) {
    await session.pause(100, 500);
    await session.run(`INSERT INTO ${table} ${grid(2 + index, 2 + index, 8)}`);
    await change();
    await session.run(update);
  }
}

/** Hypertail wants to lock the chunks that were just compressed, while a long reader has them and short queries go on. */
async function runPolicies(trial, session) {
  const runPolicy = async (name) => {
    const [{ id }] = await session.run(
      `SELECT job_id AS id FROM timescaledb_information.jobs WHERE proc_name = 'policy_${name}'`,
    );
    await session.run(`CALL run_job(${id})`);
  };
  const query = async (other) => {
    for (let step = 0; step < STEPS; step++) {
      await other.run('SELECT count(*) FROM aging');
      await other.pause(20, 60);
    }
  };
  for (let round = 1; round <= ROUNDS; round++) {
    // The days before day 0 are past their retention.
    await session.run(`INSERT INTO aging ${grid(-2 * round, 1 - 2 * round, 5)}`);
    await session.run(`INSERT INTO aging ${grid(2 * round, 1 + 2 * round, 5)}`);
    await session.pause(0, 600);
    await runPolicy('refresh_continuous_aggregate');
    await runPolicy('compression');
    await Promise.all([readLong(session, ['aging']), trial.session(`query ${round}`, query)]);
    await session.run(`UPDATE aging SET val = val + 1 WHERE dev = 1 AND ts = ${day(2 * round)}`);
    await runPolicy('retention');
  }
}

/** A burst of new chunks alone, on day 0, and then every kind of session at once. `full` adds the three policies. */
export async function workload(trial, full) {
  await burst(trial, 0);
  const sessions = {
    'ingest altered': (session) => ingest(session, ['altered'], 1),
    'backfill open': (session) => backfill(trial, session, 'history', { prepared: false }),
    'backfill prepared': (session) => backfill(trial, session, 'archive', { prepared: true }),
    'ddl altered': alterColumnsAndIndexes,
    async reader(session) {
      for (let round = 0; round < ROUNDS; round++) await readLong(session, [...INGEST_TABLES, 'history', 'archive']);
    },
    async bursts(session) {
      await session.pause(200, 1000);
      await burst(trial, 1);
    },
  };
  for (let dev = 1; dev <= INGEST_SESSIONS; dev++) {
    sessions[`ingest ${dev}`] = (session) => ingest(session, INGEST_TABLES, dev);
  }
  for (const change of KEY_CHANGES) sessions[`ddl ${change.table}`] = (session) => changeKey(session, change);
  if (full) sessions.policies = (session) => runPolicies(trial, session);
  await Promise.all(Object.entries(sessions).map(([name, work]) => trial.session(name, work)));
}
