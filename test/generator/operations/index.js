import { POSTGRESQL } from './postgresql.js';
import { TIMESCALEDB } from './timescaledb.js';
import { WRITES } from './writes.js';

export const OPERATIONS = new Map([...WRITES, ...TIMESCALEDB, ...POSTGRESQL].map((one) => [one.name, one]));
export const GROUPS = [...new Set([...OPERATIONS.values()].map(({ group }) => group))];
