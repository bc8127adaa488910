import { type Server, timescaleFrom } from '../catalog/server.ts';
import type { Selection } from '../config/selection.ts';
import { EXIT, HypertailError } from '../errors.ts';
import { identifier } from '../postgres/sql.ts';

const OLDEST_POSTGRES = 13;
const OLDEST_TIMESCALE_MINOR = 10;

const unmet = (exitCode: number, problem: string, remedy: string, retryable = false) =>
  new HypertailError(problem, { remedy, exitCode, retryable });

/** Throws when this server cannot be streamed from, whatever the role. */
export function requireServer({ server, selection }: { server: Server; selection: Selection }): void {
  if (server.version < OLDEST_POSTGRES * 10_000) {
    throw unmet(EXIT.postgresVersion, 'This PostgreSQL is too old', `Upgrade to ${OLDEST_POSTGRES} or later.`);
  }
  if (server.inRecovery) {
    throw unmet(EXIT.replication, 'The server is a standby', 'Point postgresql.connection at the primary.', true);
  }
  if (server.walLevel !== 'logical') {
    const remedy = 'Run: ALTER SYSTEM SET wal_level = logical; and restart the server.';
    throw unmet(EXIT.replication, `The server's wal_level is ${server.walLevel}`, remedy);
  }
  if (!server.timescale && !selection.hypertables.isEmpty && selection.tables.isEmpty) {
    const remedy = 'Run: CREATE EXTENSION timescaledb; or select plain tables with postgresql.tables.includes.';
    throw unmet(EXIT.noExtension, `The database ${server.database} has no TimescaleDB`, remedy);
  }
  if (server.timescale && !timescaleFrom(server, OLDEST_TIMESCALE_MINOR)) {
    const remedy = `Update it to 2.${OLDEST_TIMESCALE_MINOR} or later.`;
    throw unmet(EXIT.timescaleVersion, `TimescaleDB ${server.timescale} is too old`, remedy);
  }
}

export function requireReplicationRight(server: Server): void {
  if (server.mayReplicate) return;
  const remedy = `Run: ALTER ROLE ${identifier(server.role)} WITH REPLICATION;`;
  throw unmet(EXIT.replication, `The role ${server.role} may not replicate`, remedy);
}
