/** A session in an open transaction that has run `sql`. Any wait for a lock would fail it. */
export async function inOpenTransaction({ database, role }, sql) {
  const client = await database.connect();
  await client.query(`${role ? `SET ROLE ${role};` : ''} SET lock_timeout = '5s'; BEGIN; ${sql}`);
  return client;
}

/** All that a subscriber of the publications, or their owner, could tell about them. */
export const publicationsOf = (database, names) =>
  database.rows(
    `SELECT to_jsonb(p) AS options, obj_description(p.oid, 'pg_publication') AS comment,
      ARRAY(SELECT to_jsonb(t) FROM pg_publication_tables t WHERE t.pubname = p.pubname ORDER BY 1) AS tables
    FROM pg_publication p WHERE $1::name[] IS NULL OR pubname = ANY ($1) ORDER BY pubname`,
    [names],
  );

export const eventsOn = (events, table) => events.filter((event) => event.includes(` public.${table} `));
