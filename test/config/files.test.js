import { dirname } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { MAX_FILE_BYTES } from '../../src/config/file.ts';
import { loadConfig } from '../../src/config/load.ts';
import { HypertailError } from '../../src/errors.ts';
import { load, loadYaml, refusal, saved } from './support.js';

const SAMPLES = {
  toml: '# Größe\n[postgresql]\npassword = "pä𝄞"\n\n[sink.filters.a]\ncondition = """\ntrue ||\nfalse"""\n',
  yaml: '# Größe\npostgresql:\n  password: pä𝄞\n\nsink.filters.a:\n  condition: |-\n    true ||\n    false\n',
};
const EXPECTED = { postgresql: { password: 'pä𝄞' }, sink: { filters: { a: { condition: 'true ||\nfalse' } } } };

const utf16 = (text) => Buffer.from(text, 'utf16le');
const SAVED_AS = {
  'UTF-8': (text) => text,
  'UTF-8 with a mark': (text) => `\uFEFF${text}`,
  'UTF-8 with two marks': (text) => `\uFEFF\uFEFF${text}`,
  'UTF-16LE with a mark and CRLF': (text) => utf16(`\uFEFF${text.replaceAll('\n', '\r\n')}`),
  'UTF-16BE with a mark': (text) => utf16(`\uFEFF${text}`).swap16(),
  'UTF-16LE': utf16,
  'UTF-16BE': (text) => utf16(text).swap16(),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CRCRLF: (text) => text.replaceAll('\n', '\r\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'no last line end': (text) => text.trimEnd(),
  'a comment in Latin-1': (text) => Buffer.concat([Buffer.from('# Größe\n', 'latin1'), Buffer.from(text)]),
};

describe.for(Object.entries(SAMPLES))('%s', ([syntax, text]) => {
  const name = `config.${syntax}`;

  test.for(Object.keys(SAVED_AS))('saved as %s gives the same', async (form) => {
    expect(await load(SAVED_AS[form](text), { name })).toMatchObject({ config: EXPECTED, warnings: [] });
  });

  test.for(['config.tml', 'config', 'config.yml', 'config.toml.txt'])('is recognised in %s', async (name) => {
    expect((await load(text, { name })).config).toMatchObject(EXPECTED);
  });

  test('with a value in Latin-1 is refused, not misread', async () => {
    const refused = await refusal(load(Buffer.from(text.replace('𝄞', ''), 'latin1'), { name }));
    expect(refused.text).toContain('line 3: postgresql.password has bytes that are not UTF-8');
  });

  test('that is empty or only comments gives the defaults', async () => {
    const defaults = await loadConfig({ env: {} });
    for (const content of ['', '# nothing\n']) expect(await load(content, { name })).toEqual(defaults);
  });

  test('however damaged, is read or refused plainly', async () => {
    const pieces = fc.constantFrom(...'[]{}"\'=:.,#&*!|-\\\n\t ', '"""', '<<', '---', '? ', '1', 'sink', '');
    const edits = fc.array(fc.tuple(fc.nat(text.length), fc.nat(3), pieces), { minLength: 1, maxLength: 5 });
    const damage = (all, [at, length, piece]) => all.slice(0, at) + piece + all.slice(at + length);
    await fc.assert(
      fc.asyncProperty(edits, async (list) => {
        const outcome = await load(list.reduce(damage, text), { name }).catch((error) => error);
        if (!(outcome instanceof Error)) return;
        expect(outcome).toBeInstanceOf(HypertailError);
        expect(outcome.message).toMatch(/, line \d+/);
      }),
      { seed: 1, numRuns: 200 },
    );
  });
});

test.for([
  ['config.toml', '\ntopic.prefix = abc', 'line 2, column 16: not valid TOML'],
  ['config.toml', 'topic.prefix = “abc”', 'curly quotes'],
  ['config.toml', 'statestorage.file.path = "C:\\data"', "'single quotes' if it has backslashes"],
  ['config.toml', 'topic.prefix = "a"\ntopic.prefix = "b"', 'line 2'],
  ['config.toml', Buffer.from('topic.prefix = "\x95\x5c\x8e\xa6"', 'latin1'), 'save the file as UTF-8'],
  ['config.toml', '```toml\ntopic.prefix = "a"\n```', 'Remove the ``` lines'],
  ['config.toml', 'topic:\n  prefix: a', 'line 1'],
  ['config.toml', `plugins = ${'['.repeat(10_000)}`, 'line 1'],
  ['config.toml', Buffer.from([0x7f, 0x45, 0x4c, 0x46, 0, 0, 0]), 'is not text in UTF-8 or UTF-16'],
  ['config.yaml', 'topic:\n\tprefix: a', 'Indent with spaces'],
  ['config.yaml', 'topic:\n  prefix: a\n  prefix: b', 'line 3, column 3: not valid YAML (a key is repeated)'],
  ['config.yaml', 'postgresql:\n  tables:\n    includes:\n      - *.metrics', 'line 4'],
  ['config.yaml', 'postgresql:\n  password: !abc', "Text goes in 'quotes'"],
  ['config.yaml', 'topic: {prefix: a}\n---\ntopic: {prefix: b}', 'line 2'],
  ['config.yaml', `plugins: ${'['.repeat(10_000)}`, 'line 1'],
  ['config.yaml', 'just some words', 'the file must hold keys'],
])('syntax error %# in %s names its cause', async ([name, content, problem]) => {
  expect(await refusal(load(content, { name }))).toEqual({ text: expect.stringContaining(problem), exitCode: 5 });
});

test('YAML aliases that expand without end are refused', async () => {
  const levels = Array.from({ length: 30 }, (_, i) => `a${i + 1}: &a${i + 1} [*a${i}, *a${i}]`);
  expect((await refusal(loadYaml(['a0: &a0 x', ...levels].join('\n')))).text).toContain('aliases expand too far');
});

test('a missing file, a folder and an oversized file have the classic exit codes', async () => {
  const large = saved('large.toml', '#'.repeat(MAX_FILE_BYTES + 1));
  const outcome = (path) => refusal(loadConfig({ path, env: {} }));
  expect(await outcome(`${large}.missing`)).toEqual({ text: expect.stringContaining('Cannot open'), exitCode: 3 });
  expect(await outcome(dirname(large))).toEqual({ text: expect.stringContaining('Name a file'), exitCode: 4 });
  expect(await outcome(large)).toEqual({ text: expect.stringContaining('larger than 1 MiB'), exitCode: 4 });
  expect((await load('#'.repeat(MAX_FILE_BYTES))).warnings).toEqual([]);
});
