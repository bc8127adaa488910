import { displayName, type QualifiedName } from '../../change/table.ts';
import type { FilterInput } from '../../change/table-rules.ts';
import { TableSelector } from '../../config/patterns.ts';
import type { Config } from '../../config/schema.ts';
import { HypertailError } from '../../errors.ts';
import { type Logger, silentLogger } from '../../logger.ts';
import { compileCondition } from './compile.ts';
import { Scope } from './scope.ts';
import { ConditionError } from './tokens.ts';
import { EvaluationError } from './values.ts';

export interface Filters {
  /** Says whether to keep an event of this table, and never throws. Undefined when no filter applies. */
  forTable(table: QualifiedName): ((event: FilterInput) => boolean) | undefined;
}

type Definitions = Config['sink']['filters'];

/** An event is kept when every filter that applies to its table keeps it. */
export function compileFilters(definitions: Definitions, log: Logger = silentLogger): Filters {
  const filters = Object.entries(definitions).map(([name, definition]) => new Filter(name, definition, log));
  return {
    forTable(table) {
      const applying = filters.filter((filter) => filter.tables.matches(table));
      if (applying.length === 0) return undefined;
      return (event) => {
        const scope = new Scope(event);
        return applying.every((filter) => filter.keeps(scope, table));
      };
    },
  };
}

const WARN_EVERY_MS = 60_000;

class Filter {
  readonly tables: TableSelector;
  readonly #key: string;
  readonly #condition: (scope: Scope) => boolean;
  readonly #keepsMatches: boolean;
  readonly #log: Logger;
  #failures = 0;
  #warnedAtMs = -Infinity;

  constructor(name: string, { condition, default: keepsMatches, tables }: Definitions[string], log: Logger) {
    this.#key = `sink.filters.${name}`;
    const includes = tables.includes.length > 0 ? tables.includes : ['*.*'];
    this.tables = new TableSelector({ includes, excludes: tables.excludes }, `${this.#key}.tables`);
    this.#keepsMatches = keepsMatches;
    this.#log = log;
    try {
      this.#condition = compileCondition(condition);
    } catch (error) {
      if (!(error instanceof ConditionError)) throw error;
      const lines = condition.slice(0, error.offset).split('\n');
      const position = `${lines.length > 1 ? `line ${lines.length}, ` : ''}column ${(lines.at(-1) ?? '').length + 1}`;
      const problem = condition.trim() === '' ? ' is empty' : `, ${position}: ${error.message}`;
      throw new HypertailError(`${this.#key}.condition${problem}`, {
        remedy: 'Correct it; docs/filters.md has the syntax.',
      });
    }
  }

  /** An error never drops an event: a consumer can discard one too many, but cannot get a lost one back. */
  keeps(scope: Scope, table: QualifiedName): boolean {
    try {
      return this.#condition(scope) === this.#keepsMatches;
    } catch (error) {
      this.#warn(table, error);
      return true;
    }
  }

  #warn(table: QualifiedName, error: unknown): void {
    this.#failures++;
    if (performance.now() - this.#warnedAtMs < WARN_EVERY_MS) return;
    this.#warnedAtMs = performance.now();
    // The engine's own messages may quote the event.
    const problem = error instanceof EvaluationError ? error.message : 'the event is too large or too deeply nested';
    this.#log.warn(
      `${this.#key}.condition failed on an event of ${displayName(table)}, which was kept: ${problem}. ` +
        'Convert the value with int(), float() or string(), or narrow the filter’s tables.',
      { failures: this.#failures },
    );
  }
}
