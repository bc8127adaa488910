import { displayName, type QualifiedName } from '../../change/table.ts';
import { parseTableName } from '../../config/patterns.ts';
import { messageOf } from '../../errors.ts';
import { isRefusal } from '../../postgres/errors.ts';
import { identifier, literal, one, type Queryable, qualified, rows } from '../../postgres/sql.ts';
import { type Offset, type OffsetStore, parseOffset, renderOffset, stateFailure } from './offset.ts';

const MADE_BY_US = 'Made by Hypertail';

const PRESENT = 'SELECT to_regnamespace($1) IS NOT NULL AS schema, to_regclass($2) IS NOT NULL AS table';

const DISPOSABLE = `
  SELECT obj_description(to_regclass($2), 'pg_class') = $3 AS table,
    obj_description(to_regnamespace($1), 'pg_namespace') = $3 AND NOT EXISTS (
      SELECT FROM pg_depend WHERE refobjid = to_regnamespace($1) AND objid <> to_regclass($2)) AS schema`;

type Existing = { schema: boolean | null; table: boolean | null };

/** A row for each slot, in a table of the streamed database. */
export class TableOffsetStore implements OffsetStore {
  readonly #name: QualifiedName;
  readonly #table: string;

  constructor(table: string) {
    this.#name = parseTableName(table);
    this.#table = qualified(this.#name);
  }

  load(db: Queryable, slot: string): Promise<Offset | null> {
    return this.#using(async () => {
      if (!(await this.#present(db)).table) return null;
      const [row] = await rows<{ state: string }>(db, `SELECT state FROM ${this.#table} WHERE slot = $1`, [slot]);
      return row ? parseOffset(row.state, `The row for ${slot} in ${displayName(this.#name)}`) : null;
    });
  }

  prepare(db: Queryable): Promise<void> {
    const schema = identifier(this.#name.schema);
    const mark = literal(MADE_BY_US);
    return this.#using(async () => {
      const present = await this.#present(db);
      if (present.table) return;
      // One simple query is one transaction, and the lock keeps a second instance from creating it at the same time.
      await db.query(`SELECT pg_advisory_xact_lock(hashtextextended('hypertail state', 0));
        ${present.schema ? '' : `CREATE SCHEMA IF NOT EXISTS ${schema}; COMMENT ON SCHEMA ${schema} IS ${mark};`}
        CREATE TABLE IF NOT EXISTS ${this.#table} (slot text PRIMARY KEY, state text NOT NULL);
        COMMENT ON TABLE ${this.#table} IS ${mark}`);
    });
  }

  async save(db: Queryable, state: Offset): Promise<void> {
    const sql = `INSERT INTO ${this.#table} (slot, state) VALUES ($1, $2) ON CONFLICT (slot) DO UPDATE SET state = $2`;
    await this.#using(() => db.query(sql, [state.slot, renderOffset(state)]));
  }

  /** Drops the table and its schema too, where Hypertail made them and nothing is left in them. */
  clear(db: Queryable, slot: string): Promise<void> {
    return this.#using(async () => {
      if (!(await this.#present(db)).table) return;
      await db.query(`DELETE FROM ${this.#table} WHERE slot = $1`, [slot]);
      if ((await db.query(`SELECT FROM ${this.#table} LIMIT 1`)).rowCount) return;
      const disposable = await one<Existing>(db, DISPOSABLE, [identifier(this.#name.schema), this.#table, MADE_BY_US]);
      if (disposable.table) await db.query(`DROP TABLE ${this.#table}`);
      if (disposable.table && disposable.schema) await db.query(`DROP SCHEMA ${identifier(this.#name.schema)}`);
    });
  }

  #present(db: Queryable): Promise<Existing> {
    return one<Existing>(db, PRESENT, [identifier(this.#name.schema), this.#table]);
  }

  async #using<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!isRefusal(error)) throw error;
      const remedy = `Let the role create it, or create it with the columns (slot text PRIMARY KEY, state text) and grant all on it.`;
      throw stateFailure(`Cannot use the state table ${displayName(this.#name)}: ${messageOf(error)}`, remedy, error);
    }
  }
}
