import type { Logger } from '../../logger.ts';
import { quote } from '../json.ts';
import type { Misfits } from './row.ts';
import { map, optional, STRING } from './schema.ts';

export const UNCONVERTED = optional(map(STRING, STRING));

/** Gives the function that makes the member `name` of an event, and warns once of each field that appears in it. */
export function unconvertedJson(log: Logger, name: string) {
  const warned = new Set<string>();
  return (table: string, values: NonNullable<Misfits['unconverted']>): string => {
    const members = values.map(([path, text]) => {
      const field = `${path} of ${table}`;
      if (!warned.has(field)) {
        warned.add(field);
        log.warn(
          `${field} has a value that its type cannot hold. Such a value is null, and its text is in the event's "${name}".`,
        );
      }
      return `${quote(path)}:${quote(text)}`;
    });
    return `"${name}":{${members.join(',')}}`;
  };
}
