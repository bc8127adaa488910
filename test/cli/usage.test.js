import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { requireServer } from '../../src/pipeline/requirements.ts';
import { refusal, saved } from '../config/support.js';
import { freePort } from '../rig/index.js';
import { command } from '../support/index.js';
import { expectRefusal, SECRET, streaming } from './support.js';

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
const broken = saved('broken.toml', `\npostgresql.password = "${SECRET}`);
const nowhere = `postgres://me:${SECRET}@127.0.0.1:${await freePort()}/db`;

test('help and the version go to stdout, whatever the configuration', async () => {
  const run = (...args) => command(null, args, { env: { TIMESCALEDB_EVENT_STREAMER_CONFIG: broken } });
  const printed = (pattern) => ({ code: 0, stdout: expect.stringMatching(pattern), stderr: '' });
  expect(await run('--help')).toEqual(printed(/^Usage: hypertail .*run.*check.*setup.*status.*snapshot.*teardown/s));
  expect(await run('setup', '-h')).toEqual(printed(/^Usage: hypertail setup.*--apply/s));
  for (const flag of ['--version', '-version']) expect(await run(flag)).toEqual(printed(`^hypertail ${version}\n$`));
});

const withSink = (sink) => streaming(nowhere, { sink });

test.for(
  Object.entries({
    'an unknown flag': { args: ['-confg=x'], says: /Unknown flag --confg\. Did you mean --config\?/ },
    'a missing file': { args: [`-config=${broken}.missing`], code: 3, says: /Cannot open .* Check the path/ },
    'a folder for a file': { args: ['-c', dirname(broken)], code: 4, says: /Cannot read .* Name a file/ },
    'a syntax error': {
      env: { TIMESCALEDB_EVENT_STREAMER_CONFIG: broken },
      code: 5,
      says: /broken\.toml, line 2, .* Correct the line/,
    },
    'a wrong value': { env: { SINK_TOMBSTONE: SECRET }, code: 5, says: /SINK_TOMBSTONE: .* must be true or false/ },
    'no connection': { code: 6, says: /postgresql\.connection is not set\. Set it/ },
    'a malformed connection': { config: streaming(`mysql://me:${SECRET}@db`), code: 6, says: /Write postgres:\/\// },
    'a wrong pattern': {
      config: streaming(nowhere, { postgresql: { tables: { includes: ['devices'] } } }),
      says: /postgresql\.tables\.includes has no schema\. Write public\.devices/,
    },
    'no tables': { config: { postgresql: { connection: nowhere } }, says: /timescaledb\.hypertables\.includes/ },
    'a wrong slot name': {
      config: streaming(nowhere, { postgresql: { replicationslot: { name: 'My-Slot' } } }),
      says: /postgresql\.replicationslot\.name/,
    },
    'a wrong filter': {
      config: withSink({ filters: { mine: { condition: 'value.op = "c"' } } }),
      says: /sink\.filters\.mine\.condition, column 10: write == to compare/,
    },
    'an unknown sink': { config: withSink({ type: 'kafak' }), says: /kafak.*kafka/ },
    'a guarantee that the sink lacks': { config: withSink({ delivery: 'exactly_once' }), says: /exactly.once/ },
    'a missing plugin': { config: streaming(nowhere, { plugins: [`${broken}.js`] }), code: 50, says: /plugin/ },
    'a state file without a path': {
      config: streaming(nowhere, { statestorage: { type: 'file' } }),
      code: 18,
      says: /statestorage\.file\.path/,
    },
    'a log file that cannot be opened': {
      config: streaming(nowhere, { logging: { outputs: { file: { enabled: true, path: `${broken}/log` } } } }),
      says: /Cannot open the log file.* Set outputs\.file\.path/,
    },
    'an unreachable server': {
      config: streaming(nowhere),
      says: /Cannot connect to PostgreSQL at me@127\.0\.0\.1:\d+\/db.* Check that the server is running/,
    },
    'an unreachable server, with the console log off': {
      config: streaming(nowhere, { logging: { outputs: { console: { enabled: false } } } }),
      says: /Cannot connect to PostgreSQL/,
    },
  }),
)('%s gives one plain message and its exit code', ([, expectation]) => expectRefusal(expectation));

// No server this old can be had, so its description stands in for it.
test.for([
  [{ version: 120_022, timescale: '2.11.2' }, 11, 'Upgrade to 13'],
  [{ version: 130_000, timescale: '2.9.3' }, 12, 'Update it to 2.10'],
])('a server with %j has the classic exit code', async ([versions, exitCode, remedy]) => {
  const scope = { server: { ...versions, walLevel: 'logical' } };
  expect(await refusal(() => requireServer(scope))).toEqual({ exitCode, text: expect.stringContaining(remedy) });
});
