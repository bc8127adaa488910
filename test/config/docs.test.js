import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { allKeys, keyTree } from '../../src/config/keys.ts';
import { withReference } from '../../src/config/reference.ts';
import { configSchema } from '../../src/config/schema.ts';
import { compileFilters } from '../../src/transform/filter/filters.ts';
import { load } from './support.js';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

test('docs/configuration.md is up to date with the schema; npm run docs:config remakes it', () => {
  const page = read('docs/configuration.md');
  expect(page).toBe(withReference(page));
});

test('every key has a description', () => {
  const leaves = [...allKeys(keyTree(configSchema))].filter(({ node }) => node.kind !== 'section');
  expect(leaves.filter(({ node }) => !node.description).map(({ path }) => path.join('.'))).toEqual([]);
});

test('config.example.toml loads, also with its commented keys turned on', async () => {
  const example = read('config.example.toml');
  expect((await load(example)).warnings).toEqual([]);
  const { config, warnings } = await load(example.replace(/^# ([\w.]+ = )/gm, '$1'));
  expect(warnings).toEqual([]);
  expect(compileFilters(config.sink.filters).forTable({ schema: 'public', name: 'metrics' })).toBeDefined();
});

test.for(['configuration', 'filters', 'monitoring', 'deployment', 'migration'])(
  'the TOML in docs/%s.md loads',
  async (page) => {
    const blocks = [...read(`docs/${page}.md`).matchAll(/```toml\n(.*?)```/gs)];
    expect(blocks.length).toBeGreaterThan(0);
    for (const [, toml] of blocks) {
      const { config, warnings } = await load(toml);
      expect(warnings).toEqual([]);
      compileFilters(config.sink.filters);
    }
  },
);
