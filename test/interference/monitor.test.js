import { expect, test } from 'vitest';
import { testDatabase, waitFor } from '../support/index.js';
import { monitorWaits } from './support/monitor.js';

const HOLD = 'BEGIN; LOCK TABLE t IN SHARE UPDATE EXCLUSIVE MODE';
const COPY = 'BEGIN; LOCK TABLE t IN ROW SHARE MODE';
const ALTER = 'ALTER TABLE t ADD COLUMN b int';
const ADVISORY = 'BEGIN; SELECT pg_advisory_xact_lock(1)';

// The sessions run their statements in this order, and the last of them has to wait.
test.each([
  ['waited for a publication or an advisory lock', { 'user one': ADVISORY, 'user two': ADVISORY }],
  ['waited while Hypertail was idle in a transaction', { hypertail: HOLD, 'user ddl': ALTER }],
  ['waited while Hypertail itself waited for a lock', { 'user one': COPY, hypertail: ALTER, 'user two': 'TABLE t' }],
  ['waited for a copy', { hypertail: COPY, 'user ingest': ALTER }],
])('the monitor reports a session that %s', async (problem, sessions) => {
  const database = await testDatabase('new', { timescale: false });
  await database.query('CREATE TABLE t (a int)');
  const problems = [];
  const monitor = await monitorWaits(database, (finding) => problems.push(finding.problem));
  for (const [name, sql] of Object.entries(sessions)) {
    const client = await database.connect();
    await client.query(`SET application_name = '${name}'`);
    // The statements that wait are cut off when the database is dropped.
    client.query(sql).catch(() => {});
    const isAtRest = `SELECT FROM pg_stat_activity
      WHERE pid = $1 AND (state = 'idle in transaction' OR wait_event_type = 'Lock')`;
    await waitFor(async () => (await database.rows(isAtRest, [client.processID])).length > 0);
  }
  await waitFor(() => problems.length > 0);
  await monitor.stop();
  expect(new Set(problems)).toEqual(new Set([problem]));
});
