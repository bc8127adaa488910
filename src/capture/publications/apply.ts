/** Changes what the publications list, without ever waiting for a lock or keeping one while the server waits for us. */
import type { Relation } from '../../catalog/inventory.ts';
import { isRefusal, lostRace, SQLSTATE, sqlState } from '../../postgres/errors.ts';
import { type LockHolder, lockKeySql, publicationLockHolders, relationLockHolders } from '../../postgres/locks.ts';
import { doBlock, identifier, literal, type Queryable, qualified } from '../../postgres/sql.ts';

/** Each relation stays locked against vacuum and DDL until the last one of its transaction is done. */
const EDITS_PER_TRANSACTION = 50;

export interface PublicationEdit {
  relation: Relation;
  addTo: string | null;
  dropFrom: readonly string[];
  /** A replica identity to give the relation, which locks it against readers too. */
  identity: 'FULL' | 'DEFAULT' | null;
  /** It is left for later unless these are made. */
  after?: readonly PublicationEdit[];
}

export type EditResult =
  | { outcome: 'done' }
  /** The relation was locked, renamed, dropped or published by another, and may be tried again. */
  | { outcome: 'postponed'; holders: LockHolder[] }
  | { outcome: 'refused'; error: unknown };

/** One statement string is one transaction, which the server runs to its end whatever becomes of this process. */
function transactionSql(edits: readonly PublicationEdit[]): string {
  const alter = (verb: string, publicationsOf: (edit: PublicationEdit) => readonly string[]) =>
    [...new Set(edits.flatMap(publicationsOf))].map((name) => {
      const relations = edits.filter((edit) => publicationsOf(edit).includes(name));
      return `ALTER PUBLICATION ${identifier(name)} ${verb} TABLE ${relations.map(({ relation }) => `ONLY ${qualified(relation)}`).join(', ')}`;
    });
  const identities = (wanted: PublicationEdit['identity']) =>
    edits
      .filter(({ identity }) => identity === wanted)
      .map(({ relation }) => `ALTER TABLE ${qualified(relation)} REPLICA IDENTITY ${wanted}`);
  // This lock makes the event trigger choose another publication of the pool.
  const reserved = [...new Set(edits.flatMap(({ dropFrom }) => dropFrom))].map(
    (name) => `pg_try_advisory_xact_lock(${lockKeySql(literal(`pool ${name}`))})`,
  );
  const sameRelations = edits.map(
    ({ relation }) => `to_regclass(${literal(qualified(relation))}) = ${relation.oid}::oid`,
  );
  const require = (conditions: readonly string[]) =>
    conditions.length > 0
      ? [doBlock(`BEGIN IF (${conditions.join(' AND ')}) IS NOT TRUE THEN RAISE lock_not_available; END IF; END`)]
      : [];
  return [
    ...require(reserved),
    ...edits.map(
      ({ relation, identity }) =>
        `LOCK TABLE ONLY ${qualified(relation)} IN ${identity ? 'ACCESS' : 'SHARE UPDATE'} EXCLUSIVE MODE NOWAIT`,
    ),
    ...identities('FULL'),
    ...alter('ADD', ({ addTo }) => (addTo ? [addTo] : [])),
    ...alter('DROP', ({ dropFrom }) => dropFrom),
    ...identities('DEFAULT'),
    ...require(sameRelations),
  ].join(';\n');
}

const publicationsOf = ({ addTo, dropFrom }: PublicationEdit) => [...(addTo ? [addTo] : []), ...dropFrom];

/** The sessions that each edit would wait for. */
async function findHolders(db: Queryable, edits: readonly PublicationEdit[]) {
  const oids = (some: readonly PublicationEdit[]) => some.map(({ relation }) => relation.oid);
  const exclusive = edits.filter(({ identity }) => identity);
  const ofRelations = [
    ...(await relationLockHolders(db, oids(edits), 'shareUpdateExclusive')),
    ...(exclusive.length > 0 ? await relationLockHolders(db, oids(exclusive), 'accessExclusive') : []),
  ];
  const ofPublications = await publicationLockHolders(db, [...new Set(edits.flatMap(publicationsOf))]);
  return (edit: PublicationEdit): LockHolder[] => [
    ...ofRelations.filter(({ relation }) => relation === edit.relation.oid),
    ...ofPublications.filter(({ publication }) => publicationsOf(edit).includes(publication)),
  ];
}

const wasOvertaken = (error: unknown) =>
  lostRace(error) || sqlState(error) === SQLSTATE.duplicateObject || sqlState(error) === SQLSTATE.undefinedObject;

/** Makes the edits whose locks are free. One that fails does not hold the others back. `db` must not retry. */
export async function applyEdits<Edit extends PublicationEdit>(
  db: Queryable,
  edits: readonly Edit[],
): Promise<Map<Edit, EditResult>> {
  const results = new Map<Edit, EditResult>();
  const attempt = async (some: readonly Edit[]): Promise<void> => {
    if (some.length === 0) return;
    try {
      await db.query(transactionSql(some));
      for (const edit of some) results.set(edit, { outcome: 'done' });
    } catch (error) {
      if (!wasOvertaken(error) && !isRefusal(error)) throw error;
      const failure: EditResult = wasOvertaken(error)
        ? { outcome: 'postponed', holders: [] }
        : { outcome: 'refused', error };
      if (some.length === 1) return void results.set(some[0] as Edit, failure);
      await attempt(some.slice(0, some.length >> 1));
      await attempt(some.slice(some.length >> 1));
    }
  };
  const attemptFree = async (all: readonly Edit[]) => {
    for (let start = 0; start < all.length; start += EDITS_PER_TRANSACTION) {
      const some = all.slice(start, start + EDITS_PER_TRANSACTION);
      const holdersOf = await findHolders(db, some);
      for (const edit of some) results.set(edit, { outcome: 'postponed', holders: holdersOf(edit) });
      const free = some.filter((edit) => holdersOf(edit).length === 0);
      await attempt(free.filter(({ identity }) => !identity));
      for (const edit of free.filter(({ identity }) => identity)) await attempt([edit]);
    }
  };
  const isDone = (edit: PublicationEdit) => results.get(edit as Edit)?.outcome === 'done';
  await attemptFree(edits.filter(({ after }) => !after));
  await attemptFree(edits.filter(({ after }) => after?.every(isDone)));
  return results;
}
