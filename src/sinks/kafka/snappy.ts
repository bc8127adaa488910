import { createRequire } from 'node:module';

const snappy: Record<'compress' | 'uncompress', (bytes: Buffer) => Buffer> = createRequire(import.meta.url)('snappyjs');

/** One raw block, as librdkafka writes it and as Java's client and the broker read it. Shaped as a kafkajs codec. */
export const snappyCodec = {
  compress: async ({ buffer }: { buffer: Buffer }) => snappy.compress(buffer),
  decompress: async (bytes: Buffer) => snappy.uncompress(bytes),
};
