import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { scratchFolder, uniqueName, withUrl } from '../../test/rig/index.js';
import { applySetup, startHypertail } from '../../test/support/program.js';
import { hypertailConfig, timed } from '../lab.js';
import { quantile } from '../report.js';
import { record } from '../rounds.js';
import { Tally } from '../tally.js';
import { CHUNKS, createTable, insertRows, TABLE } from '../workloads.js';

const WRITERS = 4;
const INSERTS_PER_WRITER = 2000;
const INSERTS_PER_CHUNK = 100;
const ROWS_PER_INSERT = 10;
const INSERT_EVERY_MS = 10;

/** The rows are numbered across all writers, and this many numbers fall on one day. */
const ROWS_PER_DAY = WRITERS * INSERTS_PER_CHUNK * ROWS_PER_INSERT;

const LABELS = { absent: 'Without Hypertail', owner: 'Hypertail as owner', setup: 'Hypertail after `setup`' };

/** Inserts on a fixed schedule, and resolves to each statement's time and whether it created a chunk. */
async function write(client, writer, inserts) {
  const samples = [];
  const startMs = performance.now();
  let lastDay = -1;
  for (let step = 0; step < inserts; step++) {
    const earlyMs = startMs + step * INSERT_EVERY_MS - performance.now();
    if (earlyMs > 0) await sleep(earlyMs);
    const high = (step * WRITERS + writer + 1) * ROWS_PER_INSERT;
    const sql = insertRows(`${TABLE}_${writer}`, `${high - ROWS_PER_INSERT + 1}, ${high}`, CHUNKS * ROWS_PER_DAY - 1);
    const day = Math.floor(high / ROWS_PER_DAY);
    samples.push({ ms: 1000 * (await timed(() => client.query(sql))), createsChunk: day > lastDay });
    lastDay = day;
  }
  return samples;
}

async function measure(database, clients, inserts) {
  const samples = (await Promise.all(clients.map((client, writer) => write(client, writer, inserts)))).flat();
  const [creating, others] = [true, false].map((wanted) =>
    Float64Array.from(
      samples.filter(({ createsChunk }) => createsChunk === wanted),
      ({ ms }) => ms,
    ).sort(),
  );
  const [{ chunks }] = await database.rows('SELECT count(*)::int AS chunks FROM timescaledb_information.chunks');
  if (chunks !== creating.length) throw new Error(`${creating.length} creations were timed for ${chunks} chunks.`);
  const [p50, p99, worst] = [0.5, 0.99, 1].map((share) => quantile(others, share));
  return { p50, p99, worst, chunk: quantile(creating, 0.5), worstChunk: quantile(creating, 1) };
}

/** Runs `work` beside a streamer. Its events go to a file, so that reading them takes no time from the writers. */
async function whileStreaming(config, rows, work) {
  const path = join(scratchFolder('writers'), 'events');
  const output = openSync(path, 'w');
  const streamer = await startHypertail(config, { stdout: output });
  try {
    await streamer.ready();
    const result = await work();
    const tally = await streamer.until(() => {
      const read = new Tally(rows);
      read.readLines(readFileSync(path));
      return read.count >= rows && read;
    });
    tally.check();
    return result;
  } finally {
    await streamer.kill();
    closeSync(output);
  }
}

/** One run in a new database, whose tables belong to `role` and have no chunk yet. */
async function run(lab, mode, role, inserts) {
  const database = await lab.server.createDatabase({ owner: role });
  try {
    const clients = [];
    for (let writer = 0; writer < WRITERS; writer++) {
      clients.push(await database.connect());
      await clients[writer].query(`SET ROLE ${role}; DO $$ BEGIN ${createTable(`${TABLE}_${writer}`)} END $$`);
    }
    const work = () => measure(database, clients, inserts);
    if (mode === 'absent') return await work();
    const url = mode === 'owner' ? withUrl(database.url, { username: role }) : database.url;
    const config = hypertailConfig({ url }, { type: 'stdout' });
    if (mode === 'setup') await applySetup(config);
    return await whileStreaming(config, WRITERS * inserts * ROWS_PER_INSERT, work);
  } finally {
    await database.drop();
  }
}

export async function writers(lab) {
  await lab.clear();
  const role = uniqueName('owner');
  await lab.server.query(`CREATE ROLE ${role} LOGIN REPLICATION`);
  const inserts = lab.scaled(INSERTS_PER_WRITER);
  const rows = Object.entries(LABELS).map(([name, label]) => ({ name, label, runs: [] }));
  for (let round = 0; round < lab.options.runs; round++) {
    for (const row of rows.filter(({ error }) => !error)) await record(row, () => run(lab, row.name, role, inserts));
  }
  return [
    {
      title: `Inserts of ${ROWS_PER_INSERT} rows by ${WRITERS} writers, each every ${INSERT_EVERY_MS} ms, and one in ${INSERTS_PER_CHUNK} into a new chunk`,
      columns: ['p99', 'p50', 'worst', 'chunk', 'worstChunk'],
      rows,
      ratios: ['owner', 'setup'].map((of) => ({ of, to: 'absent', metrics: ['p99', 'p50', 'chunk'] })),
    },
  ];
}
