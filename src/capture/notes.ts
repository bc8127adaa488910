/**
 * What Hypertail stores in the comments of its publications. A role that only owns its tables has nowhere else, and
 * a comment commits together with the change to the publication, follows a failover, and is seen by every instance.
 */
import { z } from 'zod';
import { storedInteger, storedName, storedSource, storedSpan } from '../catalog/memory.ts';
import type { Server } from '../catalog/server.ts';
import { Selection, storedSelection } from '../config/selection.ts';
import { HypertailError } from '../errors.ts';
import { lostRace } from '../postgres/errors.ts';
import { lockByName } from '../postgres/locks.ts';
import type { Database } from '../postgres/side-channel.ts';
import { identifier, literal, type Queryable, rows } from '../postgres/sql.ts';
import { storedDebt } from './copying/debt.ts';
import type { PublicationNames } from './publishing/names.ts';

const VERSION = 2;

/** The comment on a publication that Hypertail made and that holds nothing else. Version 1 refuses to run on it. */
export const OWN_COMMENT = JSON.stringify({ hypertail: VERSION, made: true });

const storedProgress = z.object({
  table: z.string(),
  rows: z.number(),
  estimatedRows: z.number(),
  chunksDone: z.number(),
  chunks: z.number(),
  rowsPerSecond: z.number(),
  secondsLeft: z.number().nullable(),
});

const slotNotes = z.object({
  temporary: z.boolean().default(false),
  /** The cluster that the slot was made on; null until it exists. */
  systemId: z.string().nullable().default(null),
  /** `fresh`: made by Hypertail and not streamed yet. `adopted`: found in place. `lost`: replaces one that was lost. */
  origin: z.enum(['fresh', 'adopted', 'lost']).nullable().default(null),
  /** Changes with each connection, and tells whether a state store is as recent as these notes. */
  runId: z.string().default(''),
  /** The position at a clean stop; null while streaming and after a crash. */
  stoppedAt: storedInteger.nullable().default(null),
  /** The last event that was delivered before that stop, which may lie inside a transaction. */
  stoppedAfter: z.string().nullable().default(null),
  /** Null until all of it has been published. */
  selection: storedSelection.nullable().default(null),
  /** The oids that TimescaleDB's table of chunks has had since the last update that was passed over. */
  chunkTables: z.array(z.int()).default([]),
  /** Which of the pool's publications it reads, by the position at which they were opened, and from where on. */
  pool: z.array(z.object({ opened: storedInteger, from: storedInteger })).default([]),
  debts: z.array(storedDebt).default([]),
  /** Copies may have got further than `debts` says. */
  copying: z.boolean().default(false),
  progress: z.array(storedProgress).default([]),
});

const notesSchema = z.object({
  /** Before PostgreSQL 18, each publication can only be streamed from here on. */
  mainFrom: storedInteger.nullable().default(null),
  insertsFrom: storedInteger.nullable().default(null),
  /** The same for the publication that stands in for the main one when that is the user's. */
  keyedFrom: storedInteger.nullable().default(null),
  /** Set when Hypertail made the main publication. */
  made: z.boolean().default(false),
  /** The comment that the user's publication had, if the notes have taken its place. */
  comment: z.string().nullable().default(null),
  slots: z.array(slotNotes.extend({ name: z.string() })).default([]),
});

const observation = z.object({
  at: storedInteger,
  op: z.enum(['compression', 'decompression', 'chunk_dropped']),
  source: z.int(),
  id: z.int(),
  chunk: storedName,
  span: storedSpan.nullable(),
});

const memory = z.object({ slot: z.string(), sources: z.array(storedSource), observations: z.array(observation) });

const memoriesSchema = z.object({ slots: z.array(memory).default([]) });

export type Notes = z.output<typeof notesSchema>;
export type SlotNotes = Notes['slots'][number];
export type Memory = z.output<typeof memory>;
/** A change to a chunk that was seen by polling, to be announced when the stream reaches `at`. */
export type Observation = z.output<typeof observation>;

const COMMENT = "SELECT obj_description(oid, 'pg_publication') AS text FROM pg_publication WHERE pubname = $1";

/** The catalog rows whose changes alter any notes. */
export const NOTES_ROWS = `pg_description WHERE objoid IN (SELECT oid FROM pg_publication) AND description LIKE '%"mainFrom"%'`;

/** Undefined when there is no such publication. */
const readComment = async (db: Queryable, publication: string) =>
  (await rows<{ text: string | null }>(db, COMMENT, [publication]))[0]?.text;

const isOurs = (text: string | null | undefined): text is string => text?.startsWith('{"hypertail":') ?? false;

function parse<T>(schema: z.ZodType<T>, text: string | null | undefined, publication: string): T {
  if (!isOurs(text)) return schema.parse({});
  const newer = Number.parseInt(text.slice('{"hypertail":'.length), 10) > VERSION;
  const refuse = (problem: string, remedy: string) =>
    new HypertailError(`The comment on the publication ${publication} ${problem}`, { remedy });
  if (newer) throw refuse('was written by a later Hypertail', 'Run that version or a later one.');
  try {
    return schema.parse(JSON.parse(text));
  } catch {
    throw refuse('is damaged', 'It holds the copies that are owed: restore it, or run `hypertail teardown`.');
  }
}

const render = <T>(schema: z.ZodType<T>, value: T) =>
  JSON.stringify({ hypertail: VERSION, ...(schema.encode(value) as object) });

export const commentSql = (publication: string, text: string | null): string =>
  `COMMENT ON PUBLICATION ${identifier(publication)} IS ${text === null ? 'NULL' : literal(text)}`;

const holdsData = (text: string | null | undefined): text is string => isOurs(text) && text !== OWN_COMMENT;

/**
 * Version 1 kept the notes on the configured publication, where they stay for a role that may create no other.
 * They are read from there until they have been written to their own.
 */
export async function readNotes(db: Queryable, { state, configured }: PublicationNames): Promise<Notes> {
  const own = await readComment(db, state);
  if (holdsData(own)) return parse(notesSchema, own, state);
  const text = await readComment(db, configured);
  return isOurs(text) ? parse(notesSchema, text, configured) : { ...notesSchema.parse({}), comment: text ?? null };
}

export const notesOf = (notes: Notes, slot: string): SlotNotes | undefined =>
  notes.slots.find(({ name }) => name === slot);

/** A slot's notes, which are added if there are none. */
export function ownNotes(notes: Notes, slot: string): SlotNotes {
  if (!notesOf(notes, slot)) notes.slots.push({ name: slot, ...slotNotes.parse({}) });
  return notesOf(notes, slot) as SlotNotes;
}

export const UNKNOWN_CHUNK_TABLE = 0;

export function noteChunkTable(own: SlotNotes, { chunkTable }: Server): void {
  const oids = [
    ...own.chunkTables,
    ...(own.origin === 'adopted' ? [UNKNOWN_CHUNK_TABLE] : []),
    ...(chunkTable ? [chunkTable] : []),
  ];
  own.chunkTables = [...new Set(oids)];
}

/** Runs `edit` in a transaction that no other edit overlaps, and stores what it made of the notes. */
export function editNotes<T>(
  database: Database,
  names: PublicationNames,
  edit: (notes: Notes, db: Queryable) => T | Promise<T>,
): Promise<T> {
  return database.transaction('BEGIN', async (db) => {
    await lockByName(db, names.configured);
    const notes = await readNotes(db, names);
    const [before, patternsBefore] = [render(notesSchema, notes), patternsLine(notes)];
    const result = await edit(notes, db);
    const after = render(notesSchema, notes);
    if (after === before) return result;
    const hasOwnPlace = (await readComment(db, names.state)) !== undefined;
    await db.query(commentSql(hasOwnPlace ? names.state : names.configured, after));
    if (hasOwnPlace) await retireVersion1(db, names, notes);
    if (patternsLine(notes) !== patternsBefore) {
      await writeMemories(db, names, notes, await readMemories(db, names));
      if (hasOwnPlace) await db.query(commentSql(names.inserts, `${patternsLine(notes)}\n${OWN_COMMENT}`));
    }
    return result;
  });
}

/** Gives the user's publication its comment back, if the notes have taken its place. */
export async function restoreUsersComment(db: Queryable, { configured }: PublicationNames): Promise<void> {
  const text = await readComment(db, configured);
  if (isOurs(text)) await db.query(commentSql(configured, parse(notesSchema, text, configured).comment));
}

/** Removes the outdated copies, so that version 1 does not run on them. Its trigger may have them locked for now. */
async function retireVersion1(db: Queryable, names: PublicationNames, notes: Notes): Promise<void> {
  if (!holdsData(await readComment(db, names.configured))) return;
  await writeMemories(db, names, notes, await readMemories(db, names));
  const replaced = [
    commentSql(names.configured, names.main === names.configured ? OWN_COMMENT : notes.comment),
    commentSql(names.inserts, `${patternsLine(notes)}\n${OWN_COMMENT}`),
  ];
  await db
    .query(`SAVEPOINT retiring; ${replaced.join('; ')}`)
    .catch((error) => (lostRace(error) ? db.query('ROLLBACK TO retiring') : Promise.reject(error)));
}

/** All that the event trigger reads: the patterns of each slot's hypertables. It heads the comment on `inserts`. */
const patternsLine = ({ slots }: Notes) =>
  JSON.stringify({
    hypertail: VERSION,
    slots: slots.flatMap(({ selection }) => (selection ? [new Selection(selection).hypertables.toRegexes()] : [])),
  });

/** Version 1 kept these in the second line of the comment on `inserts`. */
export async function readMemories(db: Queryable, { catalog, inserts }: PublicationNames): Promise<Memory[]> {
  const own = await readComment(db, catalog);
  if (holdsData(own)) return parse(memoriesSchema, own, catalog).slots;
  return parse(memoriesSchema, (await readComment(db, inserts))?.split('\n')[1], inserts).slots;
}

async function writeMemories(db: Queryable, names: PublicationNames, notes: Notes, memories: readonly Memory[]) {
  const text = render(memoriesSchema, { slots: memories.filter(({ slot }) => notesOf(notes, slot)) });
  const hasOwnPlace = (await db.query('SELECT FROM pg_publication WHERE pubname = $1', [names.catalog])).rowCount;
  await db.query(
    hasOwnPlace ? commentSql(names.catalog, text) : commentSql(names.inserts, `${patternsLine(notes)}\n${text}`),
  );
}

export const renderMemory = (value: Memory): string => render(memory, value);

export function storeMemory(database: Database, names: PublicationNames, value: Memory): Promise<void> {
  return editNotes(database, names, async (notes, db) => {
    const others = notes.slots.length > 1 ? await readMemories(db, names) : [];
    await writeMemories(db, names, notes, [...others.filter(({ slot }) => slot !== value.slot), value]);
  });
}
