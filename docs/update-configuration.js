// Rewrites the reference in docs/configuration.md from the schema: npm run docs:config
import { readFileSync, writeFileSync } from 'node:fs';
import { withReference } from '../src/config/reference.ts';

const page = new URL('configuration.md', import.meta.url);
writeFileSync(page, withReference(readFileSync(page, 'utf8')));
