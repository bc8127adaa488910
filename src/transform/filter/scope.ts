import type { FilterInput } from '../../change/table-rules.ts';
import { mayBeRounded, parseExactly } from './json.ts';
import { EvaluationError, member, type Value } from './values.ts';

export const VARIABLES = ['key', 'value', 'keySchema', 'valueSchema'] as const;
export type Variable = (typeof VARIABLES)[number];

const MAX_STEPS = 1_000_000;

/** One event, as the conditions see it. */
export class Scope {
  /** What `#` is at the moment. */
  element: Value = null;
  readonly #event: FilterInput;
  readonly #rough: Partial<Record<Variable, Value>> = {};
  readonly #exact: Partial<Record<Variable, Value>> = {};
  #steps = 0;

  constructor(event: FilterInput) {
    this.#event = event;
  }

  /** Nearly every event has a large integer somewhere, but few conditions look at one: only they pay for it. */
  read(variable: Variable, path: readonly Value[]): Value {
    this.#rough[variable] ??= JSON.parse(this.#event[variable] ?? 'null');
    const value = path.reduce(member, this.#rough[variable] ?? null);
    if (!mayBeRounded(value)) return value;
    this.#exact[variable] ??= parseExactly(this.#event[variable] ?? 'null');
    return path.reduce(member, this.#exact[variable] ?? null);
  }

  /** Predicates and ranges are the only loops, and nested ones multiply. */
  spend(steps: number): void {
    this.#steps += steps;
    if (this.#steps > MAX_STEPS) throw new EvaluationError(`it takes more than ${MAX_STEPS} steps`);
  }

  restart(): this {
    this.#steps = 0;
    return this;
  }
}
