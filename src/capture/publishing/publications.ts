/** Creates the two publications, or fits one that exists to what Hypertail needs. */
import { FOLLOWED_CATALOG } from '../../catalog/catalog-rows.ts';
import { CATALOG_SCHEMA, type Server } from '../../catalog/server.ts';
import { EXIT, HypertailError } from '../../errors.ts';
import type { Logger } from '../../logger.ts';
import type { Database } from '../../postgres/side-channel.ts';
import { identifier, type Queryable, rows } from '../../postgres/sql.ts';
import { describeWriters, fence, outwaitWriters } from '../../postgres/writers.ts';
import { editNotes, readNotes } from '../notes.ts';
import type { Publication, PublicationNames } from './names.ts';

interface Existing {
  name: string;
  owned: boolean;
  /** It has the options that `optionsSql` sets. */
  fitted: boolean;
  publishesUpdates: boolean;
}

const EXISTING = `
  SELECT pubname AS name, pg_has_role(pubowner, 'USAGE') AS owned, pubupdate OR pubdelete AS "publishesUpdates",
    pubviaroot AND coalesce(to_jsonb(p) ->> 'pubgencols', 's') = 's' AS fitted
  FROM pg_publication p WHERE pubname = ANY ($1)`;

export async function findPublications(
  db: Queryable,
  names: PublicationNames,
): Promise<Record<Publication, Existing | undefined>> {
  const found = await rows<Existing>(db, EXISTING, [[names.main, names.inserts]]);
  const find = (wanted: string) => found.find(({ name }) => name === wanted);
  return { main: find(names.main), inserts: find(names.inserts) };
}

const INSERTS_ONLY = "publish = 'insert, truncate'";

const optionsSql = (server: Server): string =>
  `publish_via_partition_root = true${server.version >= 180_000 ? ', publish_generated_columns = stored' : ''}`;

export const createSql = (server: Server, names: PublicationNames, which: Publication): string =>
  `CREATE PUBLICATION ${identifier(names[which])} WITH (${which === 'inserts' ? `${INSERTS_ONLY}, ` : ''}${optionsSql(server)})`;

/** timescaledb-event-streamer's users install this to let an ordinary role have the catalog published. */
const CLASSIC_FUNCTION = `
  SELECT oid::regproc::text AS name FROM pg_proc
  WHERE proname = 'create_timescaledb_catalog_publication' AND pronargs = 2 AND has_function_privilege(oid, 'EXECUTE')
    AND has_schema_privilege(pronamespace, 'USAGE') AND (SELECT rolsuper FROM pg_roles WHERE oid = proowner)`;

const classicFunction = async (db: Queryable, server: Server) =>
  server.timescale && !server.superuser ? (await rows<{ name: string }>(db, CLASSIC_FUNCTION))[0]?.name : undefined;

/** Throws when this role could not have or keep the publications. */
export async function checkPublications(db: Queryable, server: Server, names: PublicationNames, create: boolean) {
  const existing = await findPublications(db, names);
  const role = identifier(server.role);
  const refuse = (problem: string, remedy: string) =>
    new HypertailError(problem, { remedy, exitCode: EXIT.replication });
  if (!existing.main && !create) {
    throw refuse(
      `The publication ${names.main} does not exist`,
      'Run `hypertail setup --apply`, or set postgresql.publication.create = true.',
    );
  }
  if (existing.inserts?.publishesUpdates) {
    throw refuse(
      `The publication ${names.inserts} publishes updates, but Hypertail needs that name for tables without a key`,
      'Rename it, or choose another postgresql.publication.name.',
    );
  }
  for (const publication of [existing.main, existing.inserts]) {
    if (!publication && !server.mayCreate && !(await classicFunction(db, server))) {
      throw refuse(
        `The role ${server.role} may not create publications`,
        `Run: GRANT CREATE ON DATABASE ${identifier(server.database)} TO ${role}; or \`hypertail setup --apply\` as a superuser.`,
      );
    }
    if (publication && !publication.owned) {
      throw refuse(
        `The role ${server.role} does not own the publication ${publication.name}`,
        `Run: ALTER PUBLICATION ${identifier(publication.name)} OWNER TO ${role};`,
      );
    }
  }
  return existing;
}

const UNPUBLISHED_CATALOG = `
  SELECT c.oid::regclass::text AS name FROM pg_class c LEFT JOIN pg_publication p ON pubname = $1
  WHERE relnamespace = to_regnamespace('${CATALOG_SCHEMA}') AND relname = ANY ($2) AND ($3 OR pg_has_role(relowner, 'USAGE'))
    AND puballtables IS NOT TRUE AND EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
    AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = c.oid AND prpubid = p.oid)`;

/** Adds TimescaleDB's catalog, or what this role may of it. An update of the extension can take it out again. */
export async function catalogSql(db: Queryable, { main }: PublicationNames, whoeverOwnsIt = true): Promise<string[]> {
  const missing = await rows<{ name: string }>(db, UNPUBLISHED_CATALOG, [main, FOLLOWED_CATALOG, whoeverOwnsIt]);
  const list = missing.map(({ name }) => name).join(', ');
  return list ? [`ALTER PUBLICATION ${identifier(main)} ADD TABLE ${list}`] : [];
}

export interface PublicationOptions {
  create: boolean;
  log: Logger;
  signal?: AbortSignal;
}

/** Resolves to whether it made the main publication. */
export async function ensurePublications(
  database: Database,
  server: Server,
  names: PublicationNames,
  { create, log, signal }: PublicationOptions,
): Promise<boolean> {
  const made = await editNotes(database, names, async (notes, db) => {
    const existing = await checkPublications(db, server, names, create);
    if (existing.main) notes.mainFrom ??= notes.made ? null : 0n;
    else {
      const helper = await classicFunction(db, server);
      if (helper) await callClassicFunction(db, helper, names.main, server);
      else await db.query(createSql(server, names, 'main'));
      notes.made = true;
      log.info(`Created the publication ${names.main}`);
    }
    if (!existing.main?.fitted)
      await db.query(`ALTER PUBLICATION ${identifier(names.main)} SET (${optionsSql(server)})`);
    if (!existing.inserts) {
      await createInserts(db, server, names);
      notes.insertsFrom = null;
    }
    for (const sql of await catalogSql(db, names, false)) await db.query(sql);
    return !existing.main;
  });

  const { mainFrom, insertsFrom } = await readNotes(database, names);
  if (mainFrom !== null && insertsFrom !== null) return made;
  // Before PostgreSQL 18, decoding a row that was written before its stream's publication existed is an error.
  let from = 0n;
  if (server.version < 180_000) {
    await outwaitWriters(database, null, {
      ...(signal && { signal }),
      onSlow: (writers) => log.info(`Waiting for older transactions to end: ${describeWriters(writers)}`),
    });
    from = await fence(database);
  }
  await editNotes(database, names, (notes) => {
    notes.mainFrom ??= from;
    notes.insertsFrom ??= from;
  });
  return made;
}

/** The classic tool's role may be unable to create a publication other than through its function. */
async function createInserts(db: Queryable, server: Server, names: PublicationNames): Promise<void> {
  const helper = server.mayCreate ? undefined : await classicFunction(db, server);
  if (!helper) return void (await db.query(createSql(server, names, 'inserts')));
  await callClassicFunction(db, helper, names.inserts, server);
  const alter = `ALTER PUBLICATION ${identifier(names.inserts)}`;
  await db.query(`${alter} DROP TABLE ${CATALOG_SCHEMA}.chunk, ${CATALOG_SCHEMA}.hypertable;
    ${alter} SET (${INSERTS_ONLY}, ${optionsSql(server)})`);
}

/** It may not name the schemas of what it uses, and it does not quote the role's name. */
async function callClassicFunction(db: Queryable, name: string, publication: string, { role }: Server) {
  await db.query('SET LOCAL search_path = pg_catalog, public');
  await db.query(`SELECT ${name}($1, $2)`, [publication, identifier(role)]);
  await db.query('SET LOCAL search_path = pg_catalog');
}
