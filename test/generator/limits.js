// The gaps that no reader of the stream could avoid, although the operations are ones with exact events.
// docs/timescaledb.md gives each as a limit. Rows may differ inside such a gap, and nowhere else.
import { OPERATIONS } from './operations/index.js';

export const compressesDirectly = ({ name }) => /direct-compress|compact/.test(name);

const onlyAddsRows = ({ changes, group }) => group === 'writes' && !changes;

/** The operations that came after the first that passes the test. */
const after = (done, test) => (done.some(test) ? done.slice(done.findIndex(test) + 1) : []);

/** Each says whether a gap of its kind is unavoidable. `done` are the operations, with the `joins` of their steps. */
const RULES = {
  // A kill can cut a copy short in any sequence.
  copy_interrupted: () => true,
  // As owner, the relation that a split or a direct compress makes is in no publication at first. What happened to it
  // can be read from it afterwards only if that was new rows, in later transactions.
  chunk_split: ({ isOwner, done }) =>
    isOwner && after(done, ({ splits }) => splits).some((one) => !onlyAddsRows(one) || one.joins),
  // Other sequences make and drop chunks all the time, and as owner a merge cannot be told from one that took those in.
  chunk_merged: ({ isOwner, done }) => isOwner && done.some(({ name }) => /merge_chunks|and-merge|split/.test(name)),
  missed_batch_insert: ({ isOwner, done }) =>
    isOwner &&
    (done.some(({ name }) => name.includes('compact')) ||
      after(done, compressesDirectly).some((one) => !onlyAddsRows(one))),
  // Before 2.18 the policy recompresses without markers, and as owner only the chunk itself can show that afterwards.
  ambiguous_move: (facts) =>
    RULES.missed_batch_insert(facts) ||
    // A direct recompression has none in any version, and its transaction's other markers make its deletes look real.
    (facts.isOwner &&
      facts.done.some(
        ({ name, joins }, index) => name.endsWith('segmentwise') && (joins || facts.done[index + 1]?.joins),
      )) ||
    (facts.isOwner &&
      !facts.server.marksPolicies &&
      after(facts.done, ({ name }) => name.includes('compression-policy')).some(({ name }) =>
        /retention|drop/.test(name),
      )),
  // A new file and a changed column look like a rewrite of values, unless a row has outlasted both.
  column_rewritten: ({ table, done }) =>
    done.some(({ group }) => group === 'columns') &&
    (done.some(({ name }) => /^(truncate|add_dimension|create_hypertable)/.test(name)) ||
      (done.some(({ group }) => group === 'storage') &&
        (table.late || done.some(({ name, changes }) => changes || /drop|retention|compress|chunk/.test(name))))),
  // A partition's new file is put down to a TRUNCATE of its table only if nothing has altered the partition since.
  partition_truncated: ({ done }) =>
    after(done, ({ name }) => name.startsWith('truncate')).some(({ group }) => group !== 'writes') ||
    // To a rewrite, only if a row has outlasted it.
    (done.some(({ group }) => group === 'storage') && done.some(({ changes }) => changes)),
  // Before 2.28 a chunk that shares its time slice has none in the stream, so one that is dropped unseen has no range.
  chunk_removed: ({ table, done, server }, { range }) =>
    !range && !server.namesSlices && (table.kind === 'space' || done.some(({ name }) => name === 'add_dimension')),
  // After setup, a chunk without an identity may be published by its schema alone.
  publication_interrupted: ({ isOwner, table, done }, { range }) =>
    !isOwner && table.key === 'none' && range && done.some(({ name }) => name === 'set-schema-chunk'),
  // Older versions convert a published table, and write its rows a second time before they truncate it.
  table_converted: ({ done }) => done.some(({ name }) => name === 'create_hypertable'),
};

export function isUnavoidable({ sequence: { level, table }, outcomes }, server, gap) {
  const done = outcomes.flatMap(({ step, outcome }) =>
    outcome === 'undone' ? [] : [{ ...OPERATIONS.get(step.name), joins: step.joins }],
  );
  if (gap.table.endsWith('.spare') && done.some(({ endsSpare }) => endsSpare)) return true;
  return Boolean(RULES[gap.kind]?.({ isOwner: level === 'owner', table, done, server }, gap));
}
