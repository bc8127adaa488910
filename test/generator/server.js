import { postgres } from '../rig/index.js';

export const OWNER = 'generator_owner';

const SETTINGS = {
  // Policies run only when a step calls run_job, and nothing else touches the tables.
  'timescaledb.max_background_workers': 0,
  autovacuum: 'off',
  // The sequences hold their locks for moments, so a wait this long is one for Hypertail.
  lock_timeout: '20s',
  allow_in_place_tablespaces: 'on',
  max_prepared_transactions: 100,
  max_connections: 400,
  max_parallel_workers_per_gather: 0,
  full_page_writes: 'off',
};

const isAtLeast = (version, least) => version.localeCompare(least, 'en', { numeric: true }) >= 0;

/** A server of the run's own, with what the operations and the oracle need to know about it. */
export async function startServer({ edition, version: wanted, 'no-markers': noMarkers }) {
  const cluster = await postgres(edition, {
    settings: { ...SETTINGS, ...(noMarkers && { 'timescaledb.enable_compression_wal_markers': 'off' }) },
  });
  await cluster.query(`CREATE ROLE ${OWNER} LOGIN REPLICATION`);
  await cluster.query("CREATE TABLESPACE elsewhere LOCATION ''");
  await cluster.query('GRANT CREATE ON TABLESPACE elsewhere TO PUBLIC');
  const { rows } = await cluster.query(
    "SELECT default_version, current_setting('server_version') AS postgres FROM pg_available_extensions WHERE name = 'timescaledb'",
  );
  const version = wanted ?? cluster.version ?? rows[0].default_version;
  return {
    cluster,
    version,
    title: `PostgreSQL ${rows[0].postgres.split(' ')[0]} with TimescaleDB ${version}`,
    isFull: edition.startsWith('full'),
    hasMarkers: !noMarkers && isAtLeast(version, '2.16'),
    marksPolicies: isAtLeast(version, '2.18'),
    // 2.11 crashes at the commit of a transaction that has written to an aggregate's hypertable and then dropped it.
    crashesOnDrop: !isAtLeast(version, '2.12'),
    // On 2.11 no query shows a row that was inserted into a compressed chunk by the chunk's own name.
    hidesChunkInserts: !isAtLeast(version, '2.12'),
    namesSlices: isAtLeast(version, '2.28'),
    expandsBatches: isAtLeast(version, '2.25'),
    internalSchema: isAtLeast(version, '2.12') ? '_timescaledb_functions' : '_timescaledb_internal',
  };
}
