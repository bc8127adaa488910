import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '../../chaos/random.js';
import { monitorWaits } from './monitor.js';

/** Ends a wait that would otherwise never end. It is no measure of speed. */
const PATIENCE_MS = 30_000;

const IN_FAILED_TRANSACTION = '25P02';
const lacksIdentity = (error) => error.code === '55000' && /replica identity/.test(error.message);

/** One connection of the workload. A statement that fails is a finding, and the session goes on. */
class Session {
  #trial;
  #client;

  constructor(trial, client, name) {
    this.#trial = trial;
    this.#client = client;
    this.name = name;
    this.random = seeded(trial.seed, name);
  }

  /** Resolves to the rows of a single statement. */
  async run(sql) {
    try {
      return (await this.#client.query(sql)).rows;
    } catch (error) {
      this.#failed(sql, error);
      return [];
    }
  }

  /**
   * Runs SQL that updates or deletes in a table that has just lost its key. Resolves to false if that is refused
   * without `setup`, as docs/guarantees.md allows.
   */
  async runWithoutKey(sql) {
    try {
      await this.#client.query(sql);
    } catch (error) {
      if (this.#trial.mode === 'owner' && lacksIdentity(error)) return false;
      this.#failed(sql, error);
    }
    return true;
  }

  /** Like `runWithoutKey`, but the refusals have to end. */
  async retryWithoutKey(sql) {
    const deadline = performance.now() + PATIENCE_MS;
    while (!(await this.runWithoutKey(sql))) {
      if (performance.now() > deadline) return this.run(sql);
      await sleep(50);
    }
  }

  pause(minMs, maxMs) {
    return sleep(this.random.between(minMs, maxMs));
  }

  #failed(query, { code, message, detail }) {
    if (code === IN_FAILED_TRANSACTION) return;
    this.#trial.report({ problem: 'a statement failed', session: this.name, query, code, message, detail });
  }
}

/** One run of a workload on a stage, in the `mode` `absent`, `owner` or `setup`, and what went wrong in it. */
export class Trial {
  findings = [];
  #stage;
  #pulses = 0;
  #giveUp;
  #hasFinding = new Promise((resolve) => {
    this.#giveUp = resolve;
  });

  constructor(stage, { mode, seed }) {
    this.#stage = stage;
    this.mode = mode;
    this.seed = seed;
  }

  report = (finding) => {
    this.findings.push(finding);
    this.#giveUp();
  };

  /** Runs `workload(trial)` while the lock waits are monitored, and resolves to the findings. */
  async run(workload) {
    const monitor = await monitorWaits(this.#stage.database, this.report);
    try {
      await workload(this);
    } finally {
      await monitor.stop();
    }
    return this.findings;
  }

  /** Runs `work(session)` on a connection of its own. The first word of `name` is the kind of session. */
  async session(name, work) {
    const { database, role } = this.#stage;
    const client = await database.connect();
    try {
      await client.query(`SET application_name = 'user ${name}'; SET statement_timeout = ${2 * PATIENCE_MS}`);
      if (role) await client.query(`SET ROLE ${role}`);
      await work(new Session(this, client, name));
    } finally {
      await client.end();
    }
  }

  /** Keeps the caller's transaction open until `event`. After any finding it lets go, so that blocked sessions finish. */
  async holdUntil(event, what) {
    const late = sleep(PATIENCE_MS, null, { ref: false }).then(() => {
      throw new Error('It did not happen in time.');
    });
    await Promise.race([event, late, this.#hasFinding]).catch(({ message }) =>
      this.report({ problem: `waited in vain for ${what}`, message }),
    );
  }

  /** Commits a row on another connection, and holds until the stream has delivered it. */
  async holdUntilDelivery() {
    const { database, streamer } = this.#stage;
    const id = ++this.#pulses;
    await database.query('INSERT INTO pulse VALUES ($1)', [id]);
    if (this.mode === 'absent') return;
    const isPulse = ({ value }) => value.source.table === 'pulse' && value.after?.id === id;
    await this.holdUntil(
      streamer.until(() => streamer.lines.findLast(isPulse), { timeoutMs: PATIENCE_MS }),
      'the stream to deliver during an open transaction',
    );
  }
}
