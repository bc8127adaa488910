/** The event trigger that publishes a chunk in the transaction that creates it. */
import { FOLLOWED_CATALOG } from '../../catalog/catalog-rows.ts';
import { identitySql } from '../../catalog/inventory.ts';
import { CATALOG_SCHEMA } from '../../catalog/server.ts';
import { identifier, literal } from '../../postgres/sql.ts';
import { type PublicationNames, triggerName } from '../publishing/names.ts';

/** Owned by the superuser who ran `setup`, so that no other role can replace a function that runs with their rights. */
export const SETUP_SCHEMA = '_hypertail';

export const functionName = (trigger: string): string => `${SETUP_SCHEMA}.${identifier(trigger)}()`;

const listed = (publication: string, relation: string) =>
  `EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = ${publication} AND prrelid = ${relation})`;

const matches = (list: string) =>
  `EXISTS (SELECT FROM json_array_elements(slot -> '${list}') p WHERE user_schema ~ (p ->> 0) AND user_table ~ (p ->> 1))`;

/** Of the rows whose transaction is still open, only our own are visible. Ours are numbered from our id on. */
const MADE_JUST_NOW = `pg_xact_status((pg_current_xact_id()::text::int8
        + (i.xmin::text::int8 - pg_current_xact_id()::text::int8 % 4294967296 + 6442450944) % 4294967296 - 2147483648
      )::text::xid8) = 'in progress'`;

const body = ({ main, inserts }: PublicationNames) => `
DECLARE
  main oid; inserts oid; patterns json; touched oid[]; root oid; member oid; made record;
BEGIN
  touched := ARRAY(SELECT DISTINCT coalesce(indrelid, objid) FROM pg_event_trigger_ddl_commands()
    LEFT JOIN pg_index ON indexrelid = objid WHERE classid = 'pg_class'::regclass);
  SELECT oid INTO main FROM pg_publication WHERE pubname = ${literal(main)} AND NOT puballtables;
  SELECT oid INTO inserts FROM pg_publication WHERE pubname = ${literal(inserts)};
  IF main IS NULL OR inserts IS NULL THEN RETURN; END IF;

  -- An update of TimescaleDB makes some of its catalog tables anew.
  IF tg_tag IN ('ALTER EXTENSION', 'CREATE EXTENSION') THEN
    FOR member IN SELECT c.oid FROM pg_class c WHERE relnamespace = to_regnamespace('${CATALOG_SCHEMA}')
      AND relname IN (${FOLLOWED_CATALOG.map(literal).join(', ')}) AND ${identitySql('c')} <> 'none'
      AND NOT ${listed('main', 'c.oid')}
    LOOP
      EXECUTE format('ALTER PUBLICATION %I ADD TABLE ONLY %s', ${literal(main)}, member::regclass);
    END LOOP;
    RETURN;
  END IF;

  -- A published table that has lost its replica identity would refuse updates and deletes.
  FOR member IN SELECT c.oid FROM pg_class c
    WHERE c.oid IN (SELECT unnest(touched) UNION SELECT inhrelid FROM pg_inherits WHERE inhparent = ANY (touched))
      AND c.relkind = 'r' AND ${listed('main', 'c.oid')} AND ${identitySql('c')} = 'none'
      AND c.relnamespace IS DISTINCT FROM to_regnamespace('${CATALOG_SCHEMA}')
      AND NOT EXISTS (SELECT FROM pg_inherits i JOIN pg_class r ON r.oid = inhparent
        WHERE inhrelid = c.oid AND ${identitySql('r')} <> 'none')
  LOOP
    EXECUTE format('ALTER PUBLICATION %I DROP TABLE ONLY %s', ${literal(main)}, member::regclass);
    IF NOT ${listed('inserts', 'member')} THEN
      EXECUTE format('ALTER PUBLICATION %I ADD TABLE ONLY %s', ${literal(inserts)}, member::regclass);
    END IF;
  END LOOP;

  -- One that has gained an identity has its updates and deletes published from this statement on.
  FOR root IN SELECT c.oid FROM pg_class c WHERE c.oid = ANY (touched) AND c.relkind = 'r'
    AND ${listed('inserts', 'c.oid')} AND NOT ${listed('main', 'c.oid')} AND ${identitySql('c')} <> 'none'
    AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
    AND c.relnamespace IS DISTINCT FROM to_regnamespace('_timescaledb_internal')
  LOOP
    FOR member IN SELECT c.oid FROM pg_class c
      WHERE c.oid IN (SELECT root UNION SELECT inhrelid FROM pg_inherits WHERE inhparent = root)
        AND ${identitySql('c')} <> 'none' AND NOT ${listed('main', 'c.oid')}
        AND (${listed('inserts', 'c.oid')} OR c.oid IN (SELECT relid FROM pg_get_publication_tables(${literal(inserts)})))
    LOOP
      EXECUTE format('ALTER PUBLICATION %I ADD TABLE ONLY %s', ${literal(main)}, member::regclass);
    END LOOP;
  END LOOP;

  IF to_regclass('${CATALOG_SCHEMA}.hypertable') IS NULL THEN RETURN; END IF;
  -- A chunk that already has rows is left to Hypertail, which copies it.
  FOR made IN
    SELECT c.oid AS chunk, ${identitySql('r')} <> 'none' AS keyed,
      coalesce(a.user_view_schema, h.schema_name) AS user_schema, coalesce(a.user_view_name, h.table_name) AS user_table
    FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid JOIN pg_class r ON r.oid = i.inhparent
    JOIN pg_namespace n ON n.oid = r.relnamespace
    JOIN ${CATALOG_SCHEMA}.hypertable h ON h.schema_name = n.nspname AND h.table_name = r.relname
    LEFT JOIN ${CATALOG_SCHEMA}.continuous_agg a ON a.mat_hypertable_id = h.id
    WHERE i.inhrelid = ANY (touched) AND c.relkind = 'r' AND c.relpersistence = 'p' AND NOT ${listed('main', 'c.oid')}
      AND EXISTS (SELECT FROM ${CATALOG_SCHEMA}.dimension WHERE hypertable_id = h.id)
      AND CASE WHEN pg_relation_size(c.oid) = 0 THEN ${MADE_JUST_NOW} END
  LOOP
    patterns := split_part(obj_description(inserts, 'pg_publication'), E'\\n', 1)::json -> 'slots';
    CONTINUE WHEN NOT EXISTS (SELECT FROM json_array_elements(patterns) slot,
      (SELECT made.user_schema, made.user_table) AS named (user_schema, user_table)
      WHERE ${matches('includes')} AND NOT ${matches('excludes')});
    CONTINUE WHEN NOT made.keyed AND ${listed('inserts', 'made.chunk')};
    EXECUTE format('ALTER PUBLICATION %I ADD TABLE ONLY %s',
      CASE WHEN made.keyed THEN ${literal(main)} ELSE ${literal(inserts)} END, made.chunk::regclass);
  END LOOP;
EXCEPTION WHEN OTHERS THEN
  -- It runs inside the user's statement, which must not fail. Hypertail copies a chunk that was missed here.
  RAISE LOG 'hypertail could not publish a relation: %', SQLERRM;
END
`;

export function triggerSql(names: PublicationNames): string[] {
  const trigger = triggerName(names);
  const source = body(names);
  let quote = '$hypertail$';
  while (source.includes(quote)) quote = quote.replace(/\$$/, '_$$');
  return [
    `CREATE SCHEMA IF NOT EXISTS ${SETUP_SCHEMA}`,
    `ALTER SCHEMA ${SETUP_SCHEMA} OWNER TO CURRENT_USER`,
    `DROP FUNCTION IF EXISTS ${functionName(trigger)} CASCADE`,
    `CREATE FUNCTION ${functionName(trigger)} RETURNS event_trigger\n` +
      `LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS ${quote}${source}${quote}`,
    `CREATE EVENT TRIGGER ${identifier(trigger)} ON ddl_command_end\n` +
      "WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'ALTER EXTENSION', 'CREATE EXTENSION')\n" +
      `EXECUTE FUNCTION ${functionName(trigger)}`,
    `ALTER EVENT TRIGGER ${identifier(trigger)} ENABLE ALWAYS`,
  ];
}
