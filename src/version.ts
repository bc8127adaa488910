import { createRequire } from 'node:module';

export const VERSION: string = createRequire(import.meta.url)('hypertail/package.json').version;
