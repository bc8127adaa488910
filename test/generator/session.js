import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import copyStreams from 'pg-copy-streams';
import { connectTo } from '../rig/database.js';

/** TimescaleDB's notices that a call has done nothing, or not what was asked for. */
const NO_EFFECT =
  /disabling direct compress|already (compressed|converted)|nothing to recompress|is not (compressed|converted)/;

export class NoTarget extends Error {}

/** A connection that runs an operation's statements, and keeps them as a script for psql. */
export class Session {
  script = [];
  #client;
  #variables = {};
  #hadEffect = false;
  #wasDeclined = false;

  async open(url) {
    this.#client = await connectTo(url);
    this.#client.on('notice', ({ message }) => {
      if (NO_EFFECT.test(message)) this.#wasDeclined = true;
    });
  }

  close = () => this.#client?.end();

  /** The first row of a query that is no part of the script. */
  ask = async (sql, params) => (await this.#client.query(sql, params)).rows[0];

  /** Resolves to whether the statements did something: the last write met a row, and TimescaleDB did not decline. */
  async run(statements) {
    this.#hadEffect = true;
    for (const statement of [statements].flat()) {
      try {
        await this.#runOne(statement);
      } catch (error) {
        // A statement that failed can still have an effect: on the session, or through a procedure's own commits.
        if (typeof statement === 'string') this.#note(statement, `; -- fails: ${error.message}`);
        throw error;
      }
    }
    return this.#hadEffect;
  }

  /** Undoes what a failed statement leaves open: its transaction, and the settings of its operation. */
  async recover() {
    const since = this.script.findLastIndex((line) => /^(COMMIT|ROLLBACK;|PREPARE)/.test(line)) + 1;
    if (this.script.includes('BEGIN;', since)) this.script.push('ROLLBACK;');
    await this.#client.query('ROLLBACK');
    await this.#client.query('RESET ALL');
    const setting = this.script.findLast((line) => /^(RE)?SET /.test(line));
    if (setting?.startsWith('SET')) this.script.push('RESET ALL;');
  }

  async #runOne(statement) {
    if (statement.find) {
      const { rows } = await this.#send(statement.find);
      if (!rows[0]) throw new NoTarget('nothing to apply it to');
      Object.assign(this.#variables, rows[0]);
      this.#note(statement.find, ' \\gset');
    } else if (statement.copy) {
      const text = statement.lines.map((line) => `${line}\n`).join('');
      this.#wasDeclined = false;
      await pipeline(Readable.from([text]), this.#client.query(copyStreams.from(statement.copy)));
      this.#hadEffect = !this.#wasDeclined;
      this.script.push(`${statement.copy};\n${text}\\.`);
    } else if (statement.optional) {
      await this.#runOne(statement.optional).catch((error) => {
        if (error.code !== '0A000') throw error;
      });
    } else {
      const { rowCount } = await this.#send(statement);
      if (rowCount !== null) this.#hadEffect = rowCount > 0 && !this.#wasDeclined;
      this.#note(statement, ';');
    }
  }

  #send(sql) {
    this.#wasDeclined = false;
    const substitute = (text, quote, name) => {
      if (!Object.hasOwn(this.#variables, name)) return text;
      const value = String(this.#variables[name]);
      return quote ? pg.escapeLiteral(value) : value;
    };
    return this.#client.query(sql.replace(/(?<!:):('?)([a-z_]+)\1/g, substitute));
  }

  #note(sql, end) {
    this.script.push(sql.replace(/\s+/g, ' ').trim() + end);
  }
}
