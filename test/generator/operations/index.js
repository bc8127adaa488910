import { POSTGRESQL } from './postgresql.js';
import { TIMESCALEDB } from './timescaledb.js';
import { WRITES } from './writes.js';

export const OPERATIONS = new Map([...WRITES, ...TIMESCALEDB, ...POSTGRESQL].map((one) => [one.name, one]));
export const GROUPS = [...new Set([...OPERATIONS.values()].map(({ group }) => group))];

/** Ingest with late rows under compression, refresh and retention policies, which must give no gap at either level. */
export const ROUTINE = [
  'insert',
  'insert-new-chunk',
  'copy',
  'compression-policy',
  'compression-policy-late-rows',
  'columnstore-policy',
  'refresh-policy',
  'retention-policy',
];
