import { expect, test } from 'vitest';
import { parseArguments, usage } from '../../src/config/arguments.ts';
import { refusal } from './support.js';

const parse = (line, env = {}) => parseArguments(line.split(' ').filter(Boolean), env);

test.for(['-config=a.toml', '-config a.toml', '--config=a.toml', '--config a.toml', '-c a.toml', '--c=a.toml'])(
  '%s names the file, and wins over the variable',
  (line) => {
    const env = { TIMESCALEDB_EVENT_STREAMER_CONFIG: 'b.toml' };
    expect(parse(line, env)).toMatchObject({ command: 'run', configPath: 'a.toml' });
    expect(parse('', env).configPath).toBe('b.toml');
  },
);

test.for([
  ['', { command: 'run', configPath: undefined, verbose: false, caller: false, profiling: false }],
  ['-verbose -caller -log-to-stderr -profiling', { command: 'run', verbose: true, caller: true, profiling: true }],
  ['-verbose=false -caller=1 -profiling=F', { verbose: false, caller: true, profiling: false }],
  ['-version', { command: 'version' }],
  ['-h', { command: 'help', helpFor: undefined }],
  ['setup --help', { command: 'help', helpFor: 'setup' }],
  ['help snapshot', { command: 'help', helpFor: 'snapshot' }],
  ['-c a=b.toml check', { command: 'check', configPath: 'a=b.toml' }],
  ['setup --apply --replica-identity full', { command: 'setup', apply: true, replicaIdentityFull: true }],
  ['setup --role app --keyless=setting', { role: 'app', keyless: 'setting' }],
  ['status --json', { command: 'status', json: true }],
  ['snapshot a.b --from -5 --to=7', { command: 'snapshot', table: 'a.b', from: '-5', to: '7' }],
  ['snapshot -- -odd', { table: '-odd' }],
])('"%s" is understood', ([line, expected]) => {
  expect(parse(line)).toMatchObject(expected);
});

test.for([
  ['-confg=a', 'Unknown flag --confg. Did you mean --config?'],
  ['chek', 'Unknown command chek. Did you mean check?'],
  ['a.toml', 'Did you mean --config a.toml?'],
  ['constructor', 'Unknown command constructor'],
  ['--config', '--config needs a FILE'],
  ['--config --verbose', '--config needs a FILE'],
  ['--verbose=loud', '--verbose takes true or false'],
  ['run --apply', '--apply belongs to setup, not to run'],
  ['setup --replica-identity=index', '--replica-identity takes full'],
  ['snapshot', 'snapshot takes one table'],
  ['teardown now', 'teardown takes flags only'],
])('"%s" is refused', async ([line, problem]) => {
  expect(await refusal(() => parse(line))).toEqual({ text: expect.stringContaining(problem), exitCode: 1 });
});

test('a command’s help has its own flags and the common ones', () => {
  expect(usage('setup')).toMatch(/--apply.*--config FILE/s);
  expect(usage('run')).not.toContain('--apply');
});
