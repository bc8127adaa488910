import type { Headers } from '../debezium/headers.ts';
import type { TableEvent } from '../debezium/table-event.ts';
import type { TablePlan } from '../debezium/table-plan.ts';
import type { AddedField } from './added-fields.ts';

/** Adds fields of an event to its headers. One that is null is left out. */
export class AddedHeaders {
  readonly #fields: readonly AddedField[];
  /** A sink encodes headers once for as long as messages share the object, so it is kept while nothing in it changes. */
  #last: { usual: Headers; values: (string | null)[]; headers: Headers } | undefined;

  constructor(fields: readonly AddedField[]) {
    this.#fields = fields;
  }

  of(event: TableEvent, plan: TablePlan, nowMs: number): Headers {
    if (this.#fields.length === 0) return event.headers;
    const values = this.#fields.map(({ read }) => read(event, plan, nowMs));
    const last = this.#last;
    if (last?.usual === event.headers && values.every((value, index) => value === last.values[index]))
      return last.headers;
    const headers = { ...event.headers };
    for (const [index, { schema }] of this.#fields.entries()) {
      const value = values[index];
      if (typeof value === 'string') headers[schema.field] = value;
    }
    this.#last = { usual: event.headers, values, headers };
    return headers;
  }
}
