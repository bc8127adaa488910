/** A status in which every figure is known and differs from the others. */
export const busyStatus = (changes) => ({
  phase: 'streaming',
  ready: true,
  stuck: null,
  slot: { name: 'main', confirmedLsn: '0/1A2B3C8', lagBytes: 1024, retainedWalBytes: 4096 },
  lagSeconds: 1.5,
  events: [
    { table: 'public.a', op: 'insert', count: 10 },
    { table: 'public.b', op: 'insert', count: 20 },
    { table: 'public.a', op: 'delete', count: 3 },
    { table: 'public.a', op: 'read', count: 100 },
  ],
  transactions: 7,
  largestTransaction: 19,
  reconnects: 2,
  sink: { type: 'kafka', available: true, delivered: 136, errors: 4, deadLetters: 5 },
  snapshots: [
    {
      table: 'public.a',
      rows: 250_000,
      estimatedRows: 1_000_000,
      chunksDone: 3,
      chunks: 12,
      rowsPerSecond: 50_000,
      secondsLeft: 15,
    },
  ],
  gaps: [{ kind: 'no_replica_identity', table: 'public.b', problem: 'It has no key.', remedy: 'Add one.' }],
  ...changes,
});

/** Prometheus text as an object from each series to its value. */
export const samplesIn = (text) =>
  Object.fromEntries([...text.matchAll(/^([^#\n].*) (\S+)$/gm)].map(([, series, value]) => [series, Number(value)]));
