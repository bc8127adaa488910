/** Which ways to a replica identity a version of TimescaleDB allows. */

import type { LiveTable } from './inventory.ts';
import { type Server, timescaleFrom } from './server.ts';

/** The minor version of TimescaleDB from which this hypertable's replica identity can be set. */
export const identityFrom = ({ hypertable }: LiveTable): number => (hypertable?.compressible ? 16 : 12);

export const maySetIdentity = (table: LiveTable, server: Server): boolean =>
  !table.hypertable || timescaleFrom(server, identityFrom(table));

/** An aggregate takes no constraint, and before TimescaleDB 2.20 nor does a hypertable with compression. */
export const mayAddKey = ({ kind, hypertable }: LiveTable, server: Server): boolean =>
  kind !== 'aggregate' && (!hypertable?.compressible || timescaleFrom(server, 20));

/** A later partition would not inherit FULL, and `teardown` could not give an identity index back. */
export const setupMaySetFull = (table: LiveTable, server: Server): boolean =>
  maySetIdentity(table, server) && !table.partitions && !table.hasVirtualColumn && !table.hasIdentityIndex;
