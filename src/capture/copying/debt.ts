import { z } from 'zod';
import type { LiveChunk, LiveTable } from '../../catalog/inventory.ts';
import { storedSpan } from '../../catalog/memory.ts';
import { ALL_TIME, covers, intersection, overlaps, type Span, without } from '../../catalog/time.ts';

const storedPiece = storedSpan.extend({
  /** Limits it to one chunk. A span alone outlasts merges and splits, so it is preferred. */
  relation: z.int().optional(),
  /**
   * Whether the sink may already hold some of these rows. If so their changes are sent as they come; if not they
   * are left out until the copy, which shows their effect, so that no row comes twice.
   */
  resend: z.boolean(),
});

export const storedDebt = z.object({
  id: z.string(),
  /** The oid of the table or materialization. */
  table: z.int(),
  reason: z.enum(['late', 'snapshot', 'request']),
  pieces: z.array(storedPiece),
  /** The late chunk's id. An older chunk that had the same span before it was dropped is not concerned. */
  chunk: z.int().optional(),
  /** Only rows written after this transaction, which split the chunk off a published one. */
  newerThan: z.int().optional(),
  rowsDone: z.number().default(0),
  chunksDone: z.int().default(0),
});

/** Rows that a copy still has to send. */
export type Debt = z.output<typeof storedDebt>;
export type Piece = z.output<typeof storedPiece>;

/** Whether a row's text tells where it falls among the table's chunks. */
export const hasTime = (table: LiveTable): boolean => Boolean(table.hypertable?.timeType);

export const chunksIn = (table: LiveTable, piece: Piece): LiveChunk[] =>
  table.chunks.filter(({ oid, span }) => overlaps(span, piece) && (piece.relation ?? oid) === oid);

/** Exactly the rows of one chunk. */
export function pieceOf(table: LiveTable, chunk: LiveChunk, resend: boolean): Piece {
  if (!hasTime(table)) return { ...ALL_TIME, relation: chunk.oid, resend };
  return { ...chunk.span, ...(table.hypertable?.dimensions.length === 1 ? {} : { relation: chunk.oid }), resend };
}

/** The rows that a table has now within a span. Later chunks are left to the stream. */
export function piecesOf(table: LiveTable, resend: boolean, within: Span = ALL_TIME): Piece[] {
  if (!table.hypertable) return [{ ...ALL_TIME, resend }];
  if (!hasTime(table)) return table.chunks.map((chunk) => pieceOf(table, chunk, resend));
  const [first, last] = [table.chunks[0], table.chunks.at(-1)];
  if (!first || !last) return [];
  const existing = { start: first.span.start, end: last.span.end };
  return overlaps(existing, within) ? [{ ...intersection(existing, within), resend }] : [];
}

export const newDebt = (id: string, table: LiveTable, reason: Debt['reason'], pieces: Piece[]): Debt => ({
  id,
  table: table.root.oid,
  reason,
  pieces,
  rowsDone: 0,
  chunksDone: 0,
});

export const intersect = (a: Piece, b: Piece): boolean =>
  overlaps(a, b) && (a.relation === undefined || b.relation === undefined || a.relation === b.relation);

/** Whether copying `slice` sends all the rows that `piece` has within the slice's span. */
export const reaches = (slice: Piece, piece: Piece): boolean => (slice.relation ?? piece.relation) === piece.relation;

export const contains = (outer: Piece, inner: Piece): boolean => reaches(outer, inner) && covers(outer, inner);

export const subtract = (pieces: readonly Piece[], slice: Piece): Piece[] =>
  pieces.flatMap((piece) => (reaches(slice, piece) ? without(piece, slice) : [piece]));

export const asResend = (debt: Debt): Debt => ({
  ...debt,
  pieces: debt.pieces.map((piece) => ({ ...piece, resend: true })),
});
