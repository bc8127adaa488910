/** The stored form of the directory: what a restart needs to route rows of tables and chunks that are gone by then. */
import { z } from 'zod';
import { parseChunkName } from './catalog-rows.ts';
import type { Chunk, Directory, Source } from './directory.ts';
import { NameHistory } from './names.ts';
import { TIME_TYPES } from './time.ts';

/** JSON has no integers of 64 bits. */
export const storedInteger = z.codec(z.string().regex(/^-?\d+$/), z.bigint(), { decode: BigInt, encode: String });

export const storedName = z.object({ schema: z.string(), name: z.string() });

export const storedSpan = z.object({ start: storedInteger, end: storedInteger });

const storedChunk = z.object({ id: z.int(), name: storedName, span: storedSpan.nullable(), status: z.int() });

export const storedSource = z.object({
  id: z.int(),
  oid: z.int(),
  kind: z.enum(['hypertable', 'aggregate', 'table']),
  names: z.array(storedName.extend({ from: storedInteger, renamedBy: z.int().optional() })).min(1),
  materialization: storedName.nullable(),
  chunkPrefix: storedName.nullable(),
  dimensions: z.array(z.string()),
  timeDimension: z.int().nullable(),
  timeType: z.enum(TIME_TYPES).nullable(),
  chunks: z.array(storedChunk.extend({ goneAt: storedInteger.nullable() })),
});

export type StoredSource = z.output<typeof storedSource>;

const namedByConvention = ({ name, source }: Chunk) =>
  name.schema === source.chunkPrefix?.schema && parseChunkName(name.name)?.prefix === source.chunkPrefix.name;

/** Keeps every chunk of the tables that `inDetail` picks, and of the others those that their names would not lead to. */
export function remember(directory: Directory, inDetail: (source: Source) => boolean): StoredSource[] {
  return [...directory.sources.values()].map((source) => {
    const chunks = [...source.chunks];
    return {
      ...source,
      names: [...source.names.entries],
      dimensions: [...source.dimensions],
      chunks: inDetail(source) ? chunks : chunks.filter((chunk) => !namedByConvention(chunk)),
    };
  });
}

export function recall(directory: Directory, stored: readonly StoredSource[]): void {
  for (const { names, chunks, ...rest } of stored) {
    const source = directory.addSource({ ...rest, names: new NameHistory(names), chunks: new Set(), goneAt: null });
    for (const { id, name, ...state } of chunks) Object.assign(directory.addChunk(source, id, name), state);
  }
}
