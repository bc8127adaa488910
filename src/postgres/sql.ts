import pg from 'pg';

export const identifier = (name: string): string => pg.escapeIdentifier(name);

export const literal = (text: string): string => pg.escapeLiteral(text);

export const qualified = ({ schema, name }: { schema: string; name: string }): string =>
  `${identifier(schema)}.${identifier(name)}`;

/** A string constant that needs no escapes, for the body of a function. */
export function dollarQuoted(text: string): string {
  let quote = '$hypertail$';
  while (text.includes(quote)) quote = quote.replace(/\$$/, '_$$');
  return quote + text + quote;
}

export const doBlock = (body: string): string => `DO ${dollarQuoted(body)}`;

/** What runs a statement: a client, or the side channel. */
export interface Queryable {
  query<R extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<R>>;
}

export async function rows<R extends pg.QueryResultRow>(db: Queryable, sql: string, values?: unknown[]): Promise<R[]> {
  return (await db.query<R>(sql, values)).rows;
}

/** For a statement that always gives a row. */
export async function one<R extends pg.QueryResultRow>(db: Queryable, sql: string, values?: unknown[]): Promise<R> {
  const [row] = await rows<R>(db, sql, values);
  if (!row) throw new Error('A statement that always gives a row gave none');
  return row;
}

export async function inTransaction<T>(db: Queryable, begin: string, work: () => Promise<T>): Promise<T> {
  try {
    await db.query(begin);
    const result = await work();
    await db.query('COMMIT');
    return result;
  } catch (error) {
    // On a broken connection the rollback fails too, and the first error is the one to report.
    await db.query('ROLLBACK').catch(() => {});
    throw error;
  }
}

/** Gives a row for each of the names in `$2` that no longer stands for its oid in `$1`. */
export const RENAMED = `
  SELECT FROM unnest($1::oid[], $2::text[]) AS planned (oid, name) WHERE to_regclass(name) IS DISTINCT FROM oid`;
