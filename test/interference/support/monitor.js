import { setTimeout as sleep } from 'node:timers/promises';

const SAMPLE_EVERY_MS = 5;

/** Far longer than a statement or a copy of the workload's size takes, also on a busy machine. */
const LONGEST_WAIT_MS = 15_000;

/** The kinds of session whose statements may wait for a copy: DDL, compression and `drop_chunks`. */
const MAY_WAIT_FOR_COPY = ['ddl', 'policies'];

/**
 * One row for each of the workload's sessions that waits for a lock, and each session that it waits for. A blocker
 * `onlyReads` if its locks on relations are no stronger than those of a copy. A prepared transaction has no activity.
 */
const WAITS = `
  WITH locks AS MATERIALIZED (SELECT * FROM pg_locks)
  SELECT substr(waiter.application_name, length('user ') + 1) AS session, waiter.query, wanted.mode,
    concat_ws(' ', wanted.locktype, wanted.relation::regclass,
      CASE WHEN wanted.locktype = 'object' THEN wanted.classid::regclass END) AS target,
    extract(epoch FROM clock_timestamp() - wanted.waitstart)::float8 * 1000 AS "waitedMs",
    blocker.application_name AS blocker, blocker.state AS "blockerState", blocker.query AS "blockerQuery",
    queued.pid IS NOT NULL AS "blockerWaits",
    NOT EXISTS (SELECT FROM locks WHERE pid = blocker.pid AND locktype = 'relation'
      AND mode NOT IN ('AccessShareLock', 'RowShareLock')) AS "onlyReads",
    concat_ws('/', wanted.pid, wanted.waitstart, blocker.pid, blocker.state_change, queued.waitstart) AS identity
  FROM locks wanted
  JOIN pg_stat_activity waiter ON waiter.pid = wanted.pid
  LEFT JOIN unnest(pg_blocking_pids(wanted.pid)) AS blocking (pid) ON true
  LEFT JOIN pg_stat_activity blocker ON blocker.pid = blocking.pid
  LEFT JOIN locks queued ON queued.pid = blocker.pid AND NOT queued.granted
  WHERE NOT wanted.granted AND waiter.datname = current_database() AND waiter.application_name LIKE 'user %'`;

/** The workload takes no advisory lock and names no publication, so these are Hypertail's, whoever holds them. */
const HYPERTAIL_OBJECT = /^advisory|^(object|relation|tuple) (pg_publication|_hypertail\.)/;

/**
 * The bound that a wait breaks, if any. PostgreSQL does not show locks and activity as of one instant, so the
 * blocker's state counts only if the sample before `wasSeen` to have the same wait and the same state.
 */
function brokenBound(wait, wasSeen) {
  if (HYPERTAIL_OBJECT.test(wait.target)) return 'waited for a publication or an advisory lock';
  if (wait.blocker !== 'hypertail' || !wasSeen) return null;
  if (wait.waitedMs > LONGEST_WAIT_MS) return 'waited too long for Hypertail';
  if (wait.onlyReads) return MAY_WAIT_FOR_COPY.includes(wait.session.split(' ')[0]) ? null : 'waited for a copy';
  if (wait.blockerWaits) return 'waited while Hypertail itself waited for a lock';
  return wait.blockerState.startsWith('idle in transaction')
    ? 'waited while Hypertail was idle in a transaction'
    : null;
}

/** Samples the database's lock waits until `stop()`, and calls `report` once for each that breaks a documented bound. */
export async function monitorWaits(database, report) {
  const client = await database.connect();
  const reported = new Set();
  let stopped = false;

  async function sample() {
    let previous = new Set();
    while (!stopped) {
      const { rows } = await client.query({ name: 'waits', text: WAITS });
      for (const wait of rows) {
        const problem = brokenBound(wait, previous.has(wait.identity));
        if (!problem || reported.has(wait.identity)) continue;
        reported.add(wait.identity);
        report({ problem, ...wait });
      }
      previous = new Set(rows.map(({ identity }) => identity));
      await sleep(SAMPLE_EVERY_MS);
    }
  }

  const sampling = sample();
  // A failure is reported by `stop`.
  sampling.catch(() => {});
  return {
    async stop() {
      stopped = true;
      await sampling;
      await client.end();
    },
  };
}
