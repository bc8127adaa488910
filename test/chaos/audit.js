const MAX_EXAMPLES = 10;

/**
 * Compares what a broker holds with the history of each row.
 *
 * A row is inserted as version 1, each update adds one, and a delete is the step after its last version. So a row's
 * last state gives its whole history, also when a crash left its writer unsure of a commit.
 */
export class Audit {
  #rows = new Map();
  #counts = { changes: 0, received: 0, lost: 0, misordered: 0, repeated: 0, invented: 0, wrong: 0 };
  #examples = [];
  #exactlyOnce;

  constructor({ exactlyOnce }) {
    this.#exactlyOnce = exactlyOnce;
  }

  /** Declares a row as the database has it, or had it when it was deleted. */
  expect(key, { version, value, deleted }) {
    const steps = version + (deleted ? 1 : 0);
    this.#rows.set(key, { version, value, steps, next: 1, early: null, lastStep: 0 });
    this.#counts.changes += steps;
  }

  /** Takes the broker's next event. */
  see(key, { op, version, value }) {
    this.#counts.received++;
    const row = this.#rows.get(key);
    const step = op === 'd' ? row?.version + 1 : version;
    if (!row || !(step >= 1 && step <= (op === 'd' ? row.steps : row.version))) {
      return this.#fault('invented', `${key} never had "${op}" at version ${version}`);
    }
    if (op !== 'd' && (op !== (step === 1 ? 'c' : 'u') || value !== row.value - (row.version - step))) {
      this.#fault('wrong', `${key} version ${step} came as "${op}" with value ${value}`);
    }
    row.lastStep = step;
    this.#place(key, row, step);
  }

  #place(key, row, step) {
    if (step < row.next || row.early?.has(step)) {
      if (this.#exactlyOnce) this.#fault('repeated', `${key} step ${step} came again`);
      else this.#counts.repeated++;
      return;
    }
    if (step > row.next) {
      row.early ??= new Set();
      row.early.add(step);
      return;
    }
    if (row.early?.size) this.#fault('misordered', `${key} step ${step} came after step ${Math.min(...row.early)}`);
    do row.next++;
    while (row.early?.delete(row.next));
  }

  #fault(kind, example, count = 1) {
    this.#counts[kind] += count;
    if (this.#examples.length < MAX_EXAMPLES) this.#examples.push(`${kind}: ${example}`);
  }

  /** Call once, after the last event. */
  verdict() {
    for (const [key, { steps, next, early, lastStep }] of this.#rows) {
      const missing = steps - (next - 1) - (early?.size ?? 0);
      if (missing > 0) this.#fault('lost', `${key} lacks step ${next} of ${steps}`, missing);
      else if (lastStep !== steps) this.#fault('wrong', `a replay leaves ${key} at step ${lastStep} of ${steps}`);
    }
    return { ...this.#counts, examples: this.#examples, passed: this.#examples.length === 0 };
  }
}
