/** What `setup` changed besides its own objects. It is kept in the comment on the event trigger. */
import { z } from 'zod';
import { identifier, literal, type Queryable, rows } from '../postgres/sql.ts';

/** Owned by the superuser who ran `setup`, so that no other role can replace a function that runs with their rights. */
export const SETUP_SCHEMA = '_hypertail';

export const SETUP_VERSION = 2;

/** The version of the record on a row of `pg_event_trigger`. */
export const SETUP_VERSION_SQL = `coalesce(substring(obj_description(oid, 'pg_event_trigger') FROM '"hypertail":([0-9]+)')::int, 1)`;

const record = z.object({
  /** The version of the trigger's function too. */
  hypertail: z.int(),
  settings: z.array(z.string().regex(/^timescaledb\.\w+$/)),
  /** The values that the database had for those settings before, if any. */
  formerValues: z.record(z.string(), z.string()).default({}),
  /** The tables that were given REPLICA IDENTITY FULL, with what they had before. */
  identities: z.array(z.object({ table: z.int(), former: z.enum(['DEFAULT', 'NOTHING']) })).default([]),
});

export type SetupRecord = z.output<typeof record>;

export const emptyRecord = (): SetupRecord => record.parse({ hypertail: SETUP_VERSION, settings: [] });

const TRIGGERS = `
  SELECT evtname AS name, obj_description(t.oid, 'pg_event_trigger') AS text
  FROM pg_event_trigger t JOIN pg_proc f ON f.oid = evtfoid
  WHERE pronamespace = to_regnamespace('${SETUP_SCHEMA}') AND evtevent = 'ddl_command_end' AND 'ALTER TABLE' = ANY (evttags)`;

function parseRecord(text: string | null): SetupRecord {
  try {
    return record.parse(JSON.parse(text ?? ''));
  } catch {
    return emptyRecord();
  }
}

/** By the name of the trigger, for every configuration that has been set up in this database. */
export async function readSetupRecords(db: Queryable): Promise<Map<string, SetupRecord>> {
  const found = await rows<{ name: string; text: string | null }>(db, TRIGGERS);
  return new Map(found.map(({ name, text }) => [name, parseRecord(text)]));
}

export const recordSql = (trigger: string, made: SetupRecord): string =>
  `COMMENT ON EVENT TRIGGER ${identifier(trigger)} IS ${literal(JSON.stringify(made))}`;
