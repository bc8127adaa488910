import { isRefusal, lostRace } from '../../postgres/errors.ts';
import type { Database } from '../../postgres/side-channel.ts';
import { identifier, lockByName, type Queryable, qualified, RENAMED, rows } from '../../postgres/sql.ts';
import type { Publication, PublicationNames } from './names.ts';
import { isBatchStep, type Step } from './plan.ts';

/** Each relation takes a lock, and the server's table of locks is finite. */
const STEPS_PER_TRANSACTION = 250;

/** A statement that waits for a lock makes the user's statements queue behind it. */
export const BRIEF_LOCKS = "SET LOCAL lock_timeout = '200ms'";

const LISTED = `
  SELECT pubname AS name, prrelid AS oid FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
  WHERE prrelid = ANY ($1::oid[]) AND pubname = ANY ($2)`;

/** Tells, as of now, whether a step's relation is listed in a publication. */
export async function listedNow(db: Queryable, names: PublicationNames, steps: readonly Step[]) {
  const values = [steps.map(({ relation }) => relation.oid), [names.main, names.inserts]];
  const listed = new Set((await rows(db, LISTED, values)).map(({ name, oid }) => `${oid} ${name}`));
  return (step: Step, publication: Publication) => listed.has(`${step.relation.oid} ${names[publication]}`);
}

class Overtaken extends Error {}

async function applyTogether(db: Queryable, names: PublicationNames, steps: readonly Step[]): Promise<void> {
  await lockByName(db, names.main);
  await db.query(BRIEF_LOCKS);
  const isListed = await listedNow(db, names, steps);
  const alter = async (publication: Publication, verb: string, chosen: readonly Step[]) => {
    const list = chosen.map(({ relation }) => `ONLY ${qualified(relation)}`).join(', ');
    if (list) await db.query(`ALTER PUBLICATION ${identifier(names[publication])} ${verb} TABLE ${list}`);
  };
  const adding = (publication: Publication) =>
    steps.filter((step) => step.to === publication && !isListed(step, publication));

  for (const step of adding('main').filter((step) => isBatchStep(step) && step.relation.identity !== 'full')) {
    await db.query(`ALTER TABLE ${qualified(step.relation)} REPLICA IDENTITY FULL`);
  }
  await alter('main', 'ADD', adding('main'));
  await alter('inserts', 'ADD', adding('inserts'));
  await alter(
    'main',
    'DROP',
    steps.filter((step) => step.to === 'inserts' && isListed(step, 'main')),
  );
  const planned = [steps.map(({ relation }) => relation.oid), steps.map(({ relation }) => qualified(relation))];
  if ((await db.query(RENAMED, planned)).rowCount) throw new Overtaken();
}

export interface Outcome {
  done: Step[];
  /** With the server's refusal, or null when the relation was locked, renamed or dropped and may be tried again. */
  failed: { step: Step; error: unknown }[];
}

/** Moves relations into their publications. One that fails does not hold the others back. */
export async function applySteps(
  database: Database,
  names: PublicationNames,
  steps: readonly Step[],
): Promise<Outcome> {
  const outcome: Outcome = { done: [], failed: [] };
  const held = new Set<Step['table']>();
  const attempt = async (all: readonly Step[]): Promise<void> => {
    const some = all.filter(({ table, chunk, from }) => chunk || from === null || !held.has(table));
    const [only] = some;
    if (!only) return;
    try {
      await database.transaction('BEGIN', (db) => applyTogether(db, names, some));
      outcome.done.push(...some);
    } catch (error) {
      const race = error instanceof Overtaken || lostRace(error);
      if (!race && !isRefusal(error)) throw error;
      if (some.length === 1) {
        outcome.failed.push({ step: only, error: race ? null : error });
        if (!isBatchStep(only)) held.add(only.table);
        return;
      }
      await attempt(some.slice(0, some.length >> 1));
      await attempt(some.slice(some.length >> 1));
    }
  };
  for (let start = 0; start < steps.length; start += STEPS_PER_TRANSACTION) {
    await attempt(steps.slice(start, start + STEPS_PER_TRANSACTION));
  }
  return outcome;
}
