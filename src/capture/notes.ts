/**
 * What Hypertail stores in the comments of its publications. A role that only owns its tables has nowhere else, and
 * a comment commits together with the change to the publication, follows a failover, and is seen by every instance.
 */
import { z } from 'zod';
import { storedInteger, storedName, storedSource, storedSpan } from '../catalog/memory.ts';
import type { Server } from '../catalog/server.ts';
import { HypertailError } from '../errors.ts';
import type { Database } from '../postgres/side-channel.ts';
import { identifier, literal, lockByName, type Queryable, rows } from '../postgres/sql.ts';
import { storedDebt } from './copying/debt.ts';
import type { PublicationNames } from './publishing/names.ts';
import { Selection, storedSelection } from './selection.ts';

const VERSION = 1;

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
  debts: z.array(storedDebt).default([]),
  /** Copies may have got further than `debts` says. */
  copying: z.boolean().default(false),
  progress: z.array(storedProgress).default([]),
});

const notesSchema = z.object({
  /** Before PostgreSQL 18, each publication can only be streamed from here on. */
  mainFrom: storedInteger.nullable().default(null),
  insertsFrom: storedInteger.nullable().default(null),
  /** Set when Hypertail made the main publication. */
  made: z.boolean().default(false),
  /** The comment that the publication had before. */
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

const readComment = async (db: Queryable, publication: string) =>
  (await rows<{ text: string | null }>(db, COMMENT, [publication]))[0]?.text ?? null;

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

export async function readNotes(db: Queryable, { main }: PublicationNames): Promise<Notes> {
  const text = await readComment(db, main);
  return isOurs(text) ? parse(notesSchema, text, main) : { ...notesSchema.parse({}), comment: text };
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
    await lockByName(db, names.main);
    const notes = await readNotes(db, names);
    const [before, triggerBefore] = [render(notesSchema, notes), triggerLine(notes)];
    const result = await edit(notes, db);
    const after = render(notesSchema, notes);
    if (after !== before) await db.query(commentSql(names.main, after));
    if (triggerLine(notes) !== triggerBefore) await writeMemories(db, names, notes, await readMemories(db, names));
    return result;
  });
}

/**
 * The comment on the publication of inserts has two lines. The first is all that the event trigger reads: the
 * patterns of each slot's hypertables. The second is each slot's memory of the catalog.
 */
const triggerLine = ({ slots }: Notes) =>
  JSON.stringify({
    hypertail: VERSION,
    slots: slots.flatMap(({ selection }) => (selection ? [new Selection(selection).hypertables.toRegexes()] : [])),
  });

export async function readMemories(db: Queryable, { inserts }: PublicationNames): Promise<Memory[]> {
  return parse(memoriesSchema, (await readComment(db, inserts))?.split('\n')[1], inserts).slots;
}

async function writeMemories(db: Queryable, names: PublicationNames, notes: Notes, memories: readonly Memory[]) {
  const slots = memories.filter(({ slot }) => notesOf(notes, slot));
  await db.query(commentSql(names.inserts, `${triggerLine(notes)}\n${render(memoriesSchema, { slots })}`));
}

export const renderMemory = (value: Memory): string => render(memory, value);

export function storeMemory(database: Database, names: PublicationNames, value: Memory): Promise<void> {
  return editNotes(database, names, async (notes, db) => {
    const others = notes.slots.length > 1 ? await readMemories(db, names) : [];
    await writeMemories(db, names, notes, [...others.filter(({ slot }) => slot !== value.slot), value]);
  });
}
