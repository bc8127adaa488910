import { dollarQuoted, identifier } from '../../../postgres/sql.ts';
import { SETUP_SCHEMA } from '../../../state/setup-record.ts';
import { guardTriggerName, type PublicationNames } from '../names.ts';
import { functionName } from './trigger.ts';

/**
 * Makes `timescaledb.enable_event_triggers` safe. TimescaleDB keeps the options of a session's last
 * `CREATE TABLE … WITH (tsdb.hypertable)` in freed memory, and with that setting its own event trigger applies them to the
 * session's next chunk, which fails or crashes the server. Any CREATE TABLE clears them, even one that is then refused:
 * https://github.com/timescale/timescaledb/blob/2.29.2/src/process_utility.c#L5871
 */

const BODY = `
BEGIN
  -- A table that inherits cannot be one that those options were meant for.
  IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() JOIN pg_inherits ON inhrelid = objid
      WHERE classid = 'pg_class'::regclass AND command_tag = 'CREATE TABLE')
    AND current_setting('timescaledb.enable_event_triggers', true) = 'on'
  THEN
    CREATE TABLE ${SETUP_SCHEMA}.never_made () WITH (timescaledb.no_such_option);
  END IF;
EXCEPTION WHEN OTHERS THEN
  NULL;
END
`;

export function guardSql(names: PublicationNames): string[] {
  const trigger = identifier(guardTriggerName(names));
  const fn = functionName(guardTriggerName(names));
  return [
    `CREATE OR REPLACE FUNCTION ${fn} RETURNS event_trigger LANGUAGE plpgsql\n` +
      `SET search_path = pg_catalog, pg_temp AS ${dollarQuoted(BODY)}`,
    `ALTER FUNCTION ${fn} OWNER TO CURRENT_USER`,
    `DROP EVENT TRIGGER IF EXISTS ${trigger}`,
    `CREATE EVENT TRIGGER ${trigger} ON ddl_command_end WHEN TAG IN ('CREATE TABLE')\nEXECUTE FUNCTION ${fn}`,
    `ALTER EVENT TRIGGER ${trigger} ENABLE ALWAYS`,
  ];
}
