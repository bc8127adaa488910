import type { Session } from './database.ts';

/** Inserts objects whose members are named after the table's columns. With a key, they replace rows that have it. */
export async function writeRows(session: Session, table: string, rows: readonly object[], key: readonly string[] = []) {
  if (rows[0] === undefined) return;
  const updates = Object.keys(rows[0])
    .filter((column) => !key.includes(column))
    .map((column) => `${column} = excluded.${column}`);
  await session.run(
    `INSERT INTO ${table} SELECT * FROM json_populate_recordset(NULL::${table}, $1)
     ${key.length > 0 ? `ON CONFLICT (${key.join()}) DO UPDATE SET ${updates.join()}` : ''}`,
    [JSON.stringify(rows)],
  );
}
