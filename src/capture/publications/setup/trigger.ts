/** The event triggers that publish a chunk in the transaction that creates it, and that follow each table's key. */

import { FOLLOWED_CATALOG } from '../../../catalog/catalog-rows.ts';
import { identitySql } from '../../../catalog/inventory.ts';
import { CATALOG_SCHEMA, type Server } from '../../../catalog/server.ts';
import { dollarQuoted, identifier, literal } from '../../../postgres/sql.ts';
import { OPENED_SQL } from '../../../state/comments.ts';
import { SETUP_SCHEMA } from '../../../state/setup-record.ts';
import { publishesSchemas } from '../membership.ts';
import { dropTriggerName, type PublicationNames, triggerName } from '../names.ts';
import { namesSql, poolLockSql } from '../pool.ts';

export const functionName = (trigger: string): string => `${SETUP_SCHEMA}.${identifier(trigger)}()`;

const listed = (publications: string, relation: string) =>
  `EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = ${relation} AND prpubid = ANY (${publications}))`;

const inSchemaOf = (server: Server, publications: string, c: string) =>
  publishesSchemas(server)
    ? `EXISTS (SELECT FROM pg_publication_namespace WHERE pnnspid = ${c}.relnamespace AND pnpubid = ANY (${publications}))`
    : 'false';

const matches = (list: string) =>
  `EXISTS (SELECT FROM json_array_elements(slot -> '${list}') p WHERE user_schema ~ (p ->> 0) AND user_table ~ (p ->> 1))`;

/** Of the rows whose transaction is still open, only our own are visible. Ours are numbered from our id on. */
const IS_NEW_CHILD = `CASE WHEN pg_xact_status((pg_current_xact_id()::text::int8
        + (i.xmin::text::int8 - pg_current_xact_id()::text::int8 % 4294967296 + 6442450944) % 4294967296 - 2147483648
      )::text::xid8) = 'in progress' THEN pg_relation_size(i.inhrelid) = 0 ELSE false END`;

const FIND_TOUCHED = `
  IF tg_event = 'sql_drop' THEN
    -- ALTER TABLE is judged at its end, when TimescaleDB has done the same to the chunks.
    IF tg_tag = 'ALTER TABLE' OR NOT EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary
      AND (object_type = 'table column' OR object_type = 'index' AND tg_tag <> 'DROP TABLE')) THEN RETURN; END IF;
    -- A dropped index no longer names its table, but this transaction has that table locked.
    touched := ARRAY(SELECT DISTINCT relation FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation'
      AND mode IN ('ShareUpdateExclusiveLock', 'AccessExclusiveLock'));
  ELSE
    touched := ARRAY(SELECT DISTINCT coalesce(indrelid, objid) FROM pg_event_trigger_ddl_commands()
      LEFT JOIN pg_index ON indexrelid = objid WHERE classid = 'pg_class'::regclass AND schema_name <> 'pg_temp');
    IF touched = '{}' AND tg_tag NOT LIKE '% EXTENSION' THEN RETURN; END IF;
  END IF;`;

const FOLLOW_EXTENSION = `
  -- An update of TimescaleDB makes some of its catalog tables anew.
  IF tg_tag IN ('ALTER EXTENSION', 'CREATE EXTENSION') THEN
    add_keyed := ARRAY(SELECT c.oid FROM pg_class c WHERE relnamespace = to_regnamespace('${CATALOG_SCHEMA}')
      AND relname IN (${FOLLOWED_CATALOG.map(literal).join(', ')}) AND ${identitySql('c')} <> 'none'
      AND NOT ${listed('keyed', 'c.oid')});
  END IF;`;

const FOLLOW_LOST_KEYS = `
  -- A table whose updates are published refuses them once it has no replica identity, as does a partition whose
  -- ancestor is published. A chunk that is being made gets its key in a moment.
  lost := ARRAY(
    WITH RECURSIVE below (oid) AS (
      SELECT unnest(touched) UNION SELECT inhrelid FROM below JOIN pg_inherits ON inhparent = below.oid
    ), above (oid) AS (
      SELECT c.oid FROM below JOIN pg_class c USING (oid) WHERE c.relkind = 'r' AND ${identitySql('c')} = 'none'
        AND c.relnamespace IS DISTINCT FROM to_regnamespace('${CATALOG_SCHEMA}')
        AND NOT EXISTS (SELECT FROM pg_inherits i JOIN pg_class r ON r.oid = inhparent WHERE inhrelid = c.oid
          AND tg_event <> 'sql_drop' AND c.relreplident = 'd' AND r.relkind = 'r' AND ${identitySql('r')} <> 'none'
          AND ${IS_NEW_CHILD})
      UNION SELECT inhparent FROM above JOIN pg_inherits ON inhrelid = above.oid
        JOIN pg_class r ON r.oid = inhparent AND r.relkind = 'p'
    ) SELECT oid FROM above WHERE ${listed('keyed', 'above.oid')});
  IF lost <> '{}' THEN
    -- These are the rows that ALTER PUBLICATION ... DROP TABLE deletes. That statement would wait for each
    -- transaction that has put a chunk into the same publication, and could deadlock with it.
    WITH gone AS (DELETE FROM pg_publication_rel WHERE prrelid = ANY (lost) AND prpubid = ANY (keyed) RETURNING oid)
    DELETE FROM pg_depend WHERE classid = 'pg_publication_rel'::regclass AND objid IN (SELECT oid FROM gone);
    add_keyless := ARRAY(SELECT member FROM unnest(lost) member WHERE NOT ${listed('keyless', 'member')});
  END IF;`;

const followGainedKeys = (server: Server) => `
  -- A table that has gained an identity has its updates and deletes published from this statement on.
  FOR root IN SELECT c.oid FROM pg_class c WHERE c.oid = ANY (touched) AND c.relkind = 'r'
    AND ${listed('keyless', 'c.oid')} AND NOT ${listed('keyed', 'c.oid')} AND ${identitySql('c')} <> 'none'
    AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
    AND c.relnamespace IS DISTINCT FROM to_regnamespace('_timescaledb_internal')
  LOOP
    add_keyed := add_keyed || ARRAY(SELECT c.oid FROM pg_class c
      WHERE c.oid IN (SELECT root UNION SELECT inhrelid FROM pg_inherits WHERE inhparent = root)
        AND ${identitySql('c')} <> 'none' AND NOT ${listed('keyed', 'c.oid')}
        AND (${listed('keyless', 'c.oid')} OR ${inSchemaOf(server, 'keyless', 'c')}));
  END LOOP;`;

/** A transaction's snapshot can be older than the loss of the root's key. The function reads the current catalog. */
const MAY_HAVE_LOST_KEY = `current_setting('transaction_isolation') IN ('repeatable read', 'serializable')
          AND CASE r.relreplident WHEN 'f' THEN r.xmax <> 0 ELSE pg_get_replica_identity_index(r.oid) IS NULL END`;

const followNewChunks = (server: Server, { inserts }: PublicationNames) => `
  -- A chunk that already has rows is left to Hypertail, which copies it.
  IF is_timescale AND tg_event <> 'sql_drop' AND tg_tag NOT LIKE '% EXTENSION' THEN
    BEGIN
      FOR made IN
        SELECT c.oid AS chunk, ${identitySql('r')} <> 'none' AS has_key, ${MAY_HAVE_LOST_KEY} AS may_have_lost_key,
          coalesce(a.user_view_schema, h.schema_name) AS user_schema, coalesce(a.user_view_name, h.table_name) AS user_table
        FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid JOIN pg_class r ON r.oid = i.inhparent
        JOIN pg_namespace n ON n.oid = r.relnamespace
        JOIN ${CATALOG_SCHEMA}.hypertable h ON h.schema_name = n.nspname AND h.table_name = r.relname
        LEFT JOIN ${CATALOG_SCHEMA}.continuous_agg a ON a.mat_hypertable_id = h.id
        WHERE i.inhrelid = ANY (touched) AND c.relkind = 'r' AND c.relpersistence = 'p' AND c.oid <> ALL (lost)
          AND NOT ${listed('keyed || users', 'c.oid')} AND NOT ${inSchemaOf(server, 'users', 'c')}
          AND NOT EXISTS (SELECT FROM pg_publication WHERE oid = ANY (users) AND puballtables)
          AND EXISTS (SELECT FROM ${CATALOG_SCHEMA}.dimension WHERE hypertable_id = h.id) AND ${IS_NEW_CHILD}
      LOOP
        CONTINUE WHEN NOT EXISTS (
          SELECT FROM pg_publication i,
            json_array_elements(split_part(obj_description(i.oid, 'pg_publication'), E'\\n', 1)::json -> 'slots') slot,
            (SELECT made.user_schema, made.user_table) AS named (user_schema, user_table)
          WHERE pubname = ${literal(inserts)} AND ${matches('includes')} AND NOT ${matches('excludes')});
        CONTINUE WHEN made.has_key AND made.may_have_lost_key;
        IF made.has_key THEN add_keyed := add_keyed || made.chunk;
        ELSIF NOT ${listed('keyless', 'made.chunk')} THEN add_keyless := add_keyless || made.chunk;
        END IF;
      END LOOP;
    EXCEPTION WHEN OTHERS THEN
      RAISE LOG 'hypertail could not publish a chunk: %', SQLERRM;
    END;
  END IF;`;

const PUBLISH = `
  -- A transaction keeps to the publication that it has locked already, so that it takes only one of each kind.
  FOR wanted IN SELECT * FROM (VALUES ('hypertail.keyed', keyed_pool, add_keyed),
      ('hypertail.keyless', keyless_pool, add_keyless)) AS kinds (setting, pool, members) WHERE members <> '{}'
  LOOP
    FOR publication IN SELECT pubname FROM pg_publication p WHERE pubname = ANY (wanted.pool) AND ${OPENED_SQL} IS NOT NULL
      ORDER BY pubname IS DISTINCT FROM current_setting(wanted.setting, true), pubname
    LOOP
      BEGIN
        CONTINUE WHEN NOT pg_try_advisory_xact_lock(${poolLockSql('publication')});
        EXECUTE format('ALTER PUBLICATION %I ADD TABLE %s', publication,
          (SELECT string_agg(DISTINCT 'ONLY ' || member::regclass, ', ') FROM unnest(wanted.members) member));
        PERFORM set_config(wanted.setting, publication, true);
        EXIT;
      EXCEPTION WHEN OTHERS THEN
        RAISE LOG 'hypertail could not publish a relation: %', SQLERRM;
        failures := failures + 1;
        EXIT WHEN failures >= 2;
      END;
    END LOOP;
  END LOOP;`;

const publicationOids = (condition: string) => `ARRAY(SELECT oid FROM pg_publication WHERE ${condition})`;

const body = (server: Server, names: PublicationNames) => `
DECLARE
  keyed_pool name[] := ${namesSql(names.pool.main)};
  keyless_pool name[] := ${namesSql(names.pool.inserts)};
  is_timescale bool := to_regclass('${CATALOG_SCHEMA}.hypertable') IS NOT NULL;
  add_keyed oid[] := '{}'; add_keyless oid[] := '{}'; failures int := 0;
  keyed oid[]; keyless oid[]; users oid[]; touched oid[]; lost oid[]; root oid; publication name; made record; wanted record;
BEGIN${FIND_TOUCHED}
  keyed := ${publicationOids(`pubname = ${literal(names.main)} OR pubname = ANY (keyed_pool)`)};
  keyless := ${publicationOids(`pubname = ${literal(names.inserts)} OR pubname = ANY (keyless_pool)`)};
  users := ${publicationOids(`pubname = ${literal(names.configured)} AND pubinsert AND pubupdate AND pubdelete AND pubtruncate`)};
${[FOLLOW_EXTENSION, FOLLOW_LOST_KEYS, followGainedKeys(server), followNewChunks(server, names), PUBLISH].join('\n')}
EXCEPTION WHEN OTHERS THEN
  -- It runs inside the user's statement, which must not fail. Hypertail copies a chunk that was missed here.
  RAISE LOG 'hypertail could not publish a relation: %', SQLERRM;
END
`;

export function triggerSql(server: Server, names: PublicationNames): string[] {
  const fn = functionName(triggerName(names));
  const create = (trigger: string, when: string) => [
    `CREATE EVENT TRIGGER ${identifier(trigger)} ON ${when}\nEXECUTE FUNCTION ${fn}`,
    `ALTER EVENT TRIGGER ${identifier(trigger)} ENABLE ALWAYS`,
  ];
  return [
    `CREATE SCHEMA IF NOT EXISTS ${SETUP_SCHEMA}`,
    `ALTER SCHEMA ${SETUP_SCHEMA} OWNER TO CURRENT_USER`,
    // A function that is replaced keeps its oid, so a session that is about to call it does not fail.
    `CREATE OR REPLACE FUNCTION ${fn} RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER\n` +
      "SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' SET jit = off\n" +
      `AS ${dollarQuoted(body(server, names))}`,
    `ALTER FUNCTION ${fn} OWNER TO CURRENT_USER`,
    ...[triggerName(names), dropTriggerName(names)].map((name) => `DROP EVENT TRIGGER IF EXISTS ${identifier(name)}`),
    ...create(
      triggerName(names),
      "ddl_command_end\nWHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'ALTER EXTENSION', 'CREATE EXTENSION')",
    ),
    ...create(dropTriggerName(names), 'sql_drop'),
  ];
}
