import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { sizeInBytes } from '../../src/config/sections/operations.ts';
import { clockInterval } from '../../src/ops/log-file.ts';
import { createLogger } from '../../src/ops/logging.ts';
import { configFrom, refusal } from '../config/support.js';
import { scratchFolder, waitFor } from '../rig/index.js';

let stderr;
beforeEach(() => {
  stderr = [];
  const spy = vi.spyOn(process.stderr, 'write').mockImplementation((line) => stderr.push(line));
  return () => spy.mockRestore();
});

const logger = async (toml, options) => createLogger((await configFrom(`[logging]\n${toml}`)).logging, options);
const textsOf = (lines) => lines.map((line) => line.replace(/.*\] /, '').trimEnd());
const LEVELS = ['error', 'warn', 'info', 'verbose', 'debug'];

test.for([
  ['fatal', false, []],
  ['warn', false, ['error', 'warn']],
  ['notice', false, ['error', 'warn']],
  ['info', false, ['error', 'warn', 'info']],
  ['error', true, ['error', 'verbose']],
  ['trace', false, LEVELS],
])('level %s with verbose %s writes %j', async ([level, verbose, written]) => {
  const log = await logger(`level = "${level}"`, { verbose });
  for (const name of LEVELS) log[name](name);
  expect(textsOf(stderr)).toEqual(written);
});

test('a line has the classic form, and on request its call site', async () => {
  (await logger('')).named('Snapshotter').warn('Slow', { rows: 5, table: 'a b', absent: undefined });
  (await logger('', { caller: true })).info('Here');
  expect(stderr[0]).toMatch(
    /^\[\d{4}\/\d\d\/\d\dT[\d:]{8}\.\d{3}\] \[WARN\] \[Snapshotter\] Slow rows=5 table="a b"\n$/,
  );
  expect(stderr[1]).toMatch(/\[Hypertail\] \[ops\/logging\.test\.js:\d+\] Here\n$/);
});

test('a name cannot forge a line or drive the terminal', async () => {
  (await logger('')).info('a\n[2024] [ERROR] b\r\x1b[2J');
  expect(stderr[0]).toContain('a\n    [2024] [ERROR] b\\x0d\\x1b[2J\n');
});

test('a JSON line is one object, in which no field replaces the line’s own', async () => {
  (await logger('format = "json"')).error('a\nb', { rows: 5, level: 'forged' });
  expect(stderr[0]).toMatch(/^[^\n]+\n$/);
  const time = expect.stringMatching(/^\d{4}-.*Z$/);
  expect(JSON.parse(stderr[0])).toEqual({ time, level: 'error', logger: 'Hypertail', message: 'a\nb', rows: 5 });
});

describe('files', () => {
  test('a named logger has its own level, console and file', async () => {
    const [main, own] = ['new/main.log', 'own.log'].map((name) => join(scratchFolder('log'), name));
    const log = await logger(`
      outputs.file = { enabled = true, path = "${main}" }
      loggers.loud.level = "debug"
      loggers.Apart.outputs = { console.enabled = false, file = { enabled = true, path = "${own}" } }`);
    log.debug('hidden');
    log.named('Loud').debug('loud');
    log.named('Apart').info('apart');
    await log.close();
    const linesIn = (path) => readFileSync(path, 'utf8').trimEnd().split('\n');
    expect([stderr, linesIn(main), linesIn(own)].map(textsOf)).toEqual([['loud'], ['loud'], ['apart']]);
  });

  async function rotating(options) {
    const folder = scratchFolder('log');
    const log = await logger(`outputs.file = { enabled = true, path = "${folder}/a.log", rotate = true, ${options} }`);
    const rotated = () => readdirSync(folder).filter((name) => /^a\.log\.\d{8}T\d{6}Z\.\d+/.test(name));
    return { log, rotated, read: (name) => readFileSync(join(folder, name)) };
  }

  test('rotation by size compresses, and loses no line', async () => {
    const { log, rotated, read } = await rotating('maxsize = "1KB", compress = true');
    const texts = Array.from({ length: 100 }, (_, i) => String(i).padStart(20, '0'));
    for (const text of texts) log.info(text);
    await log.close();
    expect(rotated().length).toBeGreaterThan(4);
    const all = [...rotated().map((name) => gunzipSync(read(name))), read('a.log')].join('');
    expect(textsOf(all.trimEnd().split('\n')).sort()).toEqual(texts);
  });

  test('only maxfiles rotated files are kept', async () => {
    const { log, rotated } = await rotating('maxsize = 100, maxfiles = 2');
    for (let i = 0; i < 10; i++) log.info('x'.repeat(100));
    await log.close();
    expect(rotated()).toHaveLength(2);
  });

  test('rotation by time wins over the size', async () => {
    const { log, rotated, read } = await rotating('maxsize = "1GB", maxduration = 1');
    log.info('old');
    await waitFor(() => rotated().some((name) => read(name).includes('old')));
    await log.close();
    expect(read('a.log').length).toBe(0);
  });

  test.for([true, false])('with rotate = %s, a file that cannot be opened stops the start', async (rotate) => {
    for (const path of ['', scratchFolder('log'), `${import.meta.filename}/a.log`]) {
      const { text } = await refusal(logger(`outputs.file = { enabled = true, rotate = ${rotate}, path = "${path}" }`));
      expect(text).toContain('Cannot open the log file');
    }
  });

  test.runIf(process.platform === 'linux')('a full disk is reported once, and logging goes on', async () => {
    const log = await logger('outputs.file = { enabled = true, path = "/dev/full" }');
    log.info('first');
    await waitFor(() => stderr.length > 1);
    log.info('last');
    await log.close();
    expect(textsOf(stderr)).toEqual(['first', expect.stringContaining('is no longer written: ENOSPC'), 'last']);
  });
});

test('sizes and periods are read as documented', () => {
  expect(['512', '1kb', '5MB', '1.5 GiB', 'MB'].map(sizeInBytes)).toEqual([512, 1024, 5 << 20, 3 << 29, Number.NaN]);
  expect([1, 45, 600, 3599, 25_200, 200_000].map(clockInterval)).toEqual(['1s', '30s', '10m', '30m', '6h', '2d']);
});
