import { silentLogger } from '../../src/logger.ts';
import { compileFilters } from '../../src/transform/filter/filters.ts';

export const TABLE = { schema: 'public', name: 'metrics' };

export const eventOf = (value) => ({ key: '{"id":7}', value, keySchema: null, valueSchema: '{"name":"Envelope"}' });

/** Filters from short definitions, and the warnings that they log. */
export function filtersOf(definitions) {
  const warnings = [];
  const full = Object.entries(definitions).map(([name, { includes = [], excludes = [], ...rest }]) => [
    name,
    { default: true, ...rest, tables: { includes, excludes } },
  ]);
  const log = { ...silentLogger, warn: (text) => warnings.push(text) };
  return { filters: compileFilters(Object.fromEntries(full), log), warnings };
}

/** A condition's verdict on a value given as JSON text, or the warning if it could not be evaluated. */
export function verdict(condition, value = '{}') {
  const { filters, warnings } = filtersOf({ mine: { condition } });
  const kept = filters.forTable(TABLE)(eventOf(value));
  return warnings[0] ?? kept;
}
