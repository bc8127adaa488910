/** What each selected table was like when it was last audited. A difference shows what the stream could not carry. */
import { z } from 'zod';
import { storedKind, storedName } from './schema.ts';

const column = z.object({
  number: z.int(),
  name: z.string(),
  type: z.int(),
  /** The transaction that last changed its definition. */
  changedBy: z.int(),
  /** Rows that are older than the column have a value in it. */
  filled: z.boolean(),
  /** An enum's labels, each after its oid. */
  labels: z.array(z.string()).nullable(),
});

/**
 * Says which chunks were published, in the same room for ten as for ten thousand. A hypertable's chunks are made one
 * at a time, so every chunk up to the id `through` has been seen. An id can be used again, but with a newer oid.
 */
const chunks = z.object({
  through: z.int(),
  newestOid: z.int(),
  /** No chunk was published by a newer catalog row. */
  newestListing: z.int(),
  /** The ids of those that were not where they belong, and of those among them that never had been. */
  unplaced: z.array(z.int()),
  unsent: z.array(z.int()),
  /** One of them may have been published for its inserts alone. */
  hadInsertsOnly: z.literal(true).optional(),
});

const table = z.object({
  oid: z.int(),
  name: storedName,
  kind: storedKind,
  /** The oid of the catalog row that publishes it, or 0. Publishing it anew, after any interruption, makes another. */
  listing: z.int(),
  /** Its file, which a rewrite or a TRUNCATE replaces. */
  file: z.int(),
  columns: z.array(column),
  /** Each leaf partition, by its oid. */
  partitions: z.record(z.string(), z.object({ file: z.int(), attachedBy: z.int() })),
  chunks,
});

export const storedAudit = z.object({
  /** The selected hypertables, and the selected plain tables that have been published or copied. */
  tables: z.array(table),
  /** Tables that changed patterns have left out, and whose rows consumers may still hold. */
  deselected: z.array(table.pick({ oid: true, name: true, kind: true })).optional(),
  /** The tables that were not selected, but for plain ones that were not published either. */
  unselected: z.array(z.int()),
  /** By oid: the transaction that last changed each publication, and its owner. */
  publications: z.record(z.string(), z.tuple([z.int(), z.int()])),
  /** Only the full edition can merge and split chunks, which is what these are needed for. */
  latestIds: z.object({ chunk: z.int(), slice: z.int() }).optional(),
  /** No transaction older than this was running. */
  horizon: z.int(),
});

export type AuditBaseline = z.output<typeof storedAudit>;
export type AuditedTable = z.output<typeof table>;
export type AuditedChunks = z.output<typeof chunks>;
export type AuditedColumn = z.output<typeof column>;
