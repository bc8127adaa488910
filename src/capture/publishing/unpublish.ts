import { lostRace } from '../../postgres/errors.ts';
import { identifier, qualified } from '../../postgres/sql.ts';
import { type Patterns, Selection } from '../selection.ts';
import { type Scope, viewOf } from '../survey.ts';
import { BRIEF_LOCKS } from './apply.ts';

const RELATIONS_PER_STATEMENT = 250;

/** Takes the tables out of the publications that `former` selected and no slot selects any more. */
export async function unpublishFormer(scope: Scope, former: Patterns): Promise<void> {
  const { selected, membership, notes } = await viewOf({ ...scope, selection: new Selection(former) });
  const current = notes.slots.flatMap(({ selection }) => (selection ? [new Selection(selection)] : []));
  const relations = [...selected.values()]
    .filter((table) => table.owned && !current.some((selection) => selection.has(table.kind, table)))
    .flatMap(({ root, chunks }) => [
      root,
      ...chunks.flatMap((chunk) => [chunk, ...(chunk.compressed ? [chunk.compressed] : [])]),
    ]);
  for (const publication of ['main', 'inserts'] as const) {
    const listed = membership.everything ? [] : relations.filter((relation) => membership.lists(publication, relation));
    while (listed.length > 0) {
      const list = listed.splice(0, RELATIONS_PER_STATEMENT).map((relation) => `ONLY ${qualified(relation)}`);
      const sql = `${BRIEF_LOCKS}; ALTER PUBLICATION ${identifier(scope.names[publication])} DROP TABLE ${list.join(', ')}`;
      // One that stays costs only the decoding of rows that are then ignored.
      await scope.database
        .transaction('BEGIN', (db) => db.query(sql))
        .catch((error) => lostRace(error) || Promise.reject(error));
    }
  }
}
