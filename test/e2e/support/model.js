import { day } from './replay.js';

const DAYS = 8;
const DEVICES = 4;

/** Random statements on the hypertable `m`, with a record of the changes that they made. */
export class Model {
  /** Each change as `summary` writes it, by the row that it concerns. */
  changes = [];
  /** Retention has dropped the days before this. */
  floor = 0;
  #s;
  #random;
  #serial = 0;
  #columns = [];

  constructor(stage, random) {
    this.#s = stage;
    this.#random = random;
  }

  #day() {
    return this.floor + this.#random.below(DAYS);
  }

  async #change(sql) {
    const rows = await this.#s.database.rows(sql);
    for (const { op, ts, dev, val } of rows) {
      const at = (ts - Date.parse('2024-01-01Z')) / 86_400_000;
      this.changes.push(`${op} public.m ${at}/${dev}${op === 'd' ? '' : `=${val}`}`);
    }
  }

  /** RETURNING would keep TimescaleDB from deleting whole batches, so the rows are read first. */
  async #delete(condition) {
    await this.#change(`SELECT 'd' AS op, * FROM m WHERE ${condition}`);
    await this.#s.run(`DELETE FROM m WHERE ${condition}`);
  }

  async write() {
    const { below, pick } = this.#random;
    const [n, dev, val] = [this.#day(), 1 + below(DEVICES), ++this.#serial];
    const inDay = `ts >= ${day(n)} AND ts < ${day(n + 1)}`;
    const values = `SELECT ${day(n)} + h * interval '3 h', ${dev}, ${val} FROM generate_series(${below(4)}, ${3 + below(5)}) h`;
    await pick([
      () => this.#change(`INSERT INTO m (ts, dev, val) ${values} ON CONFLICT DO NOTHING RETURNING 'c' AS op, *`),
      async () => {
        await this.#change(`SELECT CASE WHEN EXISTS (SELECT FROM m WHERE (ts, dev) = (v.ts, v.dev)) THEN 'u' ELSE 'c' END AS op, v.*
          FROM (${values}) v (ts, dev, val)`);
        await this.#s.run(`INSERT INTO m (ts, dev, val) ${values} ON CONFLICT (ts, dev) DO UPDATE SET val = ${val}`);
      },
      () => this.#change(`UPDATE m SET val = ${val} WHERE dev = ${dev} AND ts >= ${day(n)} RETURNING 'u' AS op, *`),
      () => this.#delete(`dev = ${dev} AND ${inDay} AND val % 2 = 0`),
    ])();
  }

  deleteBatches() {
    const n = this.#day();
    return this.#delete(`dev = ${1 + this.#random.below(DEVICES)} AND ts >= ${day(n)} AND ts < ${day(n + 2)}`);
  }

  async transaction(steps) {
    await this.#s.run('BEGIN');
    const before = this.changes.length;
    for (let step = 0; step < 4; step++) await this.#random.pick(steps)();
    const isUndone = this.#random.below(5) === 0;
    if (isUndone) this.changes.length = before;
    await this.#s.run(isUndone ? 'ROLLBACK' : 'COMMIT');
  }

  async #chunks() {
    return this.#s.database.rows(`
      SELECT format('%I.%I', chunk_schema, chunk_name) AS name, is_compressed AS compressed, range_start AS start, range_end AS end
      FROM timescaledb_information.chunks WHERE hypertable_name = 'm' ORDER BY range_start`);
  }

  /** Runs the statement that `make` gives for a chunk and its successor, among those for which it gives one. */
  async #onChunk(make) {
    const chunks = await this.#chunks();
    const statements = chunks.map((chunk, index) => make(chunk, chunks[index + 1])).filter(Boolean);
    if (statements.length > 0) await this.#s.run(this.#random.pick(statements));
  }

  compress = () => this.#onChunk(({ name }) => `SELECT compress_chunk('${name}')`);

  decompress = () => this.#onChunk(({ name, compressed }) => compressed && `SELECT decompress_chunk('${name}')`);

  merge = () =>
    this.#onChunk(
      (a, b) =>
        b && +a.end === +b.start && !a.compressed && !b.compressed && `CALL merge_chunks('${a.name}', '${b.name}')`,
    );

  split = () =>
    this.#onChunk(({ name, compressed, start, end }) => {
      const at = new Date(+start + 86_400_000);
      return !compressed && at < end && `CALL split_chunk('${name}', split_at => '${at.toISOString()}'::timestamptz)`;
    });

  async retain() {
    const [oldest] = await this.#chunks();
    if (!oldest) return;
    this.floor = (oldest.end - Date.parse('2024-01-01Z')) / 86_400_000;
    await this.#s.run(`SELECT drop_chunks('m', ${day(this.floor)})`);
  }

  async truncate() {
    await this.#s.run('TRUNCATE m');
    this.changes.push('t public.m');
  }

  async alter() {
    const name = `extra${++this.#serial}`;
    const old = this.#random.below(2) ? this.#columns.pop() : undefined;
    const drops = old && this.#random.below(2);
    if (!drops) this.#columns.push(name);
    await this.#s.run(
      `ALTER TABLE m ${drops ? `DROP ${old}` : old ? `RENAME ${old} TO ${name}` : `ADD ${name} text DEFAULT 'x'`}`,
    );
  }
}
