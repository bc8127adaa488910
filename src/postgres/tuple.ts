/** A TOASTed value that an update left alone, and that PostgreSQL therefore did not send. */
export const UNCHANGED: unique symbol = Symbol('unchanged');

/** PostgreSQL's text for a value, under `SESSION_SETTINGS`. */
export type Value = string | null | typeof UNCHANGED;

export type Tuple = readonly Value[];

/** Pinned on every connection, so that a value's text does not depend on the server's or the role's settings. */
export const SESSION_SETTINGS = {
  client_encoding: 'UTF8',
  DateStyle: 'ISO,YMD',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  standard_conforming_strings: 'on',
  search_path: 'pg_catalog',
} as const;
