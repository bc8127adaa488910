/** Decides, without I/O, which relations are not yet in the publication that they belong in. */

import { compressesDirectly, streamsBatchDeletes } from '../../catalog/compression.ts';
import type { LiveChunk, LiveTable, Relation } from '../../catalog/inventory.ts';
import type { Server } from '../../catalog/server.ts';
import type { PublicationEdit } from './apply.ts';
import type { Membership } from './membership.ts';
import type { Publication, PublicationNames } from './names.ts';

export interface PublishStep {
  table: LiveTable;
  chunk: LiveChunk | null;
  /** The table's root, the chunk, or the chunk's compressed relation. */
  relation: Relation;
  from: Publication | null;
  to: Publication;
  /** Changes to its rows may have been missed, so that it has to be copied. */
  late: boolean;
}

const targetOf = (table: LiveTable, relation: Relation): Publication =>
  table.root.identity === 'none' || relation.identity === 'none' ? 'inserts' : 'main';

export const isPlaced = (membership: Membership, table: LiveTable, relation: Relation): boolean =>
  membership.isLeftToUser(relation) || membership.placeOf(relation) === targetOf(table, relation);

/** A chunk that only its schema published has had its updates missed, unless its table was listed without a key until now. */
export function isLate(membership: Membership, table: LiveTable, chunk: LiveChunk): boolean {
  const from = membership.placeOf(chunk);
  if (from !== 'inserts') return from === null;
  const wasKeyless = membership.lists('inserts', table.root) && !membership.lists('main', table.root);
  return targetOf(table, chunk) === 'main' && !membership.lists('inserts', chunk) && !wasKeyless;
}

export function planTable(table: LiveTable, membership: Membership, server: Server): PublishStep[] {
  const steps: PublishStep[] = [];
  const rootPlace = membership.placeOf(table.root);
  for (const chunk of table.chunks) {
    const from = membership.placeOf(chunk);
    const to = targetOf(table, chunk);
    const late = isLate(membership, table, chunk);
    if (!isPlaced(membership, table, chunk)) steps.push({ table, chunk, relation: chunk, from, to, late });

    // Even where a batch cannot be expanded, it shows a recompression, or rows that are being missed.
    if (!chunk.compressed) continue;
    const batchPlace = membership.placeOf(chunk.compressed);
    // Only their deletes tell a compaction of batches from direct compress, also where the table has no identity.
    const needsDeletes = to === 'main' || compressesDirectly(server, table);
    const batchTarget = needsDeletes && streamsBatchDeletes(server) ? 'main' : 'inserts';
    if (batchPlace !== 'main' && batchPlace !== batchTarget) {
      steps.push({ table, chunk, relation: chunk.compressed, from: batchPlace, to: batchTarget, late: false });
    }
  }
  // The root goes last, because its place is the evidence of what the table's chunks were meant to have.
  if (!isPlaced(membership, table, table.root)) {
    const late = !table.hypertable && rootPlace === null;
    steps.push({ table, chunk: null, relation: table.root, from: rootPlace, to: targetOf(table, table.root), late });
  }
  return steps;
}

export const isBatchStep = ({ chunk, relation }: PublishStep): boolean => relation === chunk?.compressed;

export function reasonFor(step: PublishStep): string {
  if (isBatchStep(step)) return 'it holds compressed batches';
  return step.from === null ? 'it was in no publication' : 'its publication did not fit its replica identity';
}

/** The changes to the publications that take these steps. */
export function editsFor(
  steps: readonly PublishStep[],
  membership: Membership,
  names: PublicationNames,
): (PublicationEdit & { step: PublishStep })[] {
  const ofChunks = new Map<LiveTable, PublicationEdit[]>();
  return steps.map((step) => {
    const { table, chunk, relation, from, to } = step;
    const earlier = ofChunks.get(table) ?? [];
    const edit = {
      step,
      relation,
      addTo: membership.lists(to, relation) ? null : names[to],
      dropFrom: to === 'inserts' ? membership.listingsOf(relation, 'main') : [],
      identity: to === 'main' && isBatchStep(step) && relation.identity !== 'full' ? ('FULL' as const) : null,
      ...(!chunk && from !== null && { after: earlier }),
    };
    if (chunk && !isBatchStep(step)) ofChunks.set(table, earlier).get(table)?.push(edit);
    return edit;
  });
}
