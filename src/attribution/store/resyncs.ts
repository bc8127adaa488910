import type { ResyncedRange } from '../model/resyncs.ts';
import type { Session } from './database.ts';

/** Records the ranges, and gives the traces that have spans which they void. Needs the store's lock. */
export async function applyResyncs(session: Session, ranges: readonly ResyncedRange[]): Promise<string[]> {
  const traces: string[][] = [];
  for (const { start_us, end_us, position } of ranges) {
    const values = [start_us, end_us, position];
    await session.run(
      `INSERT INTO resync VALUES ($1, $2, $3)
       ON CONFLICT (start_us, end_us) DO UPDATE SET position = greatest(resync.position, excluded.position)`,
      values,
    );
    const rows = await session.rows<{ trace_id: string }>(
      `SELECT DISTINCT trace_id FROM span
       WHERE start_us >= $1 AND start_us < $2 AND greatest(streamed, copied) < $3 AND state <> 'deleted'`,
      values,
    );
    traces.push(rows.map(({ trace_id }) => trace_id));
  }
  return traces.flat();
}

/** The ranges that can void an event at one of these positions, or are at one themselves. */
export async function resyncsFrom(session: Session, positions: readonly string[]): Promise<ResyncedRange[]> {
  if (positions.length === 0) return [];
  const oldest = positions.reduce((a, b) => (a < b ? a : b));
  return session.rows<ResyncedRange>('SELECT * FROM resync WHERE position >= $1', [oldest]);
}
