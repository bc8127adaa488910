import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { configFrom, load, loadYaml, refusal, valueAt } from './support.js';

describe('the environment', () => {
  test('wins over the file, unless it is empty', async () => {
    const env = { TOPIC_PREFIX: 'variable', SINK_TYPE: '', SINK_KAFKA_BROKERS: 'c:3' };
    const toml = 'topic.prefix = "file"\nsink.type = "nats"\nsink.kafka.brokers = ["a:1", "b:2"]';
    expect(await configFrom(toml, { env })).toMatchObject({
      topic: { prefix: 'variable' },
      sink: { type: 'nats', kafka: { brokers: ['c:3'] } },
    });
  });

  test('can change a default, which the file and the plain variable still overrule', async () => {
    const env = { HYPERTAIL_DEFAULT_STATS_HOST: 'default' };
    const host = async (toml, more) => (await configFrom(toml, { env: { ...env, ...more } })).stats.host;
    expect(await host('')).toBe('default');
    expect(await host('stats.host = "file"')).toBe('file');
    expect(await host('stats.host = "file"', { STATS_HOST: 'variable' })).toBe('variable');
  });

  test.for([
    ['a.b, c.d ,', ['a.b', 'c.d']],
    ['["a.b", "c,d.e"]', ['a.b', 'c,d.e']],
    ['a."b,c",d.e', ['a."b,c"', 'd.e']],
  ])('holds a list as %s', async ([text, list]) => {
    const { config } = await loadConfig({ env: { POSTGRESQL_TABLES_INCLUDES: text } });
    expect(config.postgresql.tables.includes).toEqual(list);
  });

  test.for(['SINK_FILTERS_MY_RULE_DEFAULT', 'SINK_FILTERS_MY__RULE_DEFAULT'])(
    '%s reaches the filter that the file spells My-Rule',
    async (variable) => {
      const config = await configFrom('sink.filters.My-Rule.condition = "true"', { env: { [variable]: 'false' } });
      expect(Object.entries(config.sink.filters)).toMatchObject([['My-Rule', { condition: 'true', default: false }]]);
    },
  );

  test('is warned about for a near miss, but not for what other programs set', async () => {
    const env = { POSTGRESQL_PASWORD: 'x', POSTGRESQL_VOLUME_DIR: '/x', STATS_PORT: 'tcp://10.0.0.1:80', PATH: '/' };
    const { config, warnings } = await loadConfig({ env });
    expect(config.stats.port).toBeUndefined();
    expect(warnings).toEqual([expect.stringMatching(/POSTGRESQL_PASWORD .* Did you mean POSTGRESQL_PASSWORD\?/)]);
  });

  test('is named when its value is wrong', async () => {
    expect(await refusal(loadConfig({ env: { STATS_PORT: 'eighty' } }))).toEqual({
      text: expect.stringContaining('The variable STATS_PORT: stats.port must be a whole number from 0 to 65535'),
      exitCode: 5,
    });
  });
});

describe('a value', () => {
  test.for([
    ['stats.port', '"9090"', 9090],
    ['stats.port', '" 9090 "', 9090],
    ['stats.port', '9090.0', 9090],
    ['stats.port', '0', 0],
    ['postgresql.transaction.window.maxsize', '0', 10_000],
    ['postgresql.transaction.window.maxsize', '"20_000"', 20_000],
    ['stats.enabled', '"False"', false],
    ['stats.enabled', '"off"', false],
    ['stats.enabled', '0', false],
    ['topic.prefix', '""', 'timescaledb'],
    ['postgresql.password', '12345678901234567890', '12345678901234567890'],
    ['postgresql.snapshot.initial', '"Initial_Only"', 'initial_only'],
    ['postgresql.tables.includes', '"public.a"', ['public.a']],
    ['sink.kafka.brokers', '[""]', ['localhost:9092']],
    ['logging.level', '"WARNING"', 'warn'],
    ['logging.level', '"err"', 'error'],
    ['logging.outputs.file.maxsize', '5242880', '5242880'],
  ])('of %s written %s is understood', async ([key, written, value]) => {
    expect(valueAt(await configFrom(`${key} = ${written}`), key)).toEqual(value);
  });

  test.for(['0123', '1.50', '1e3', '0x1F', 'True', 'no', '2024-02-07'])('%s in YAML stays that text', async (text) => {
    expect((await loadYaml(`postgresql:\n  password: ${text}`)).config.postgresql.password).toBe(text);
  });

  test.for([
    ['stats.port = 65536', 'stats.port must be a whole number from 0 to 65535'],
    ['stats.port = 1.5', 'stats.port must be a whole number'],
    ['postgresql.snapshot.batchsize = "1.000"', 'with no unit or separator'],
    ['postgresql.snapshot.batchsize = "1,000"', 'with no unit or separator'],
    ['postgresql.transaction.window.timeout = "60s"', 'with no unit or separator'],
    ['stats.enabled = "maybe"', 'stats.enabled must be true or false'],
    ['postgresql.snapshot.initial = "sometimes"', 'must be one of never, initial_only, always'],
    ['postgresql.password = 1.50', 'postgresql.password must be text in quotes'],
    ['topic.prefix = ["a"]', 'topic.prefix must be text'],
    ['topic.prefix.more = "a"', 'topic.prefix must be text'],
    ['sink.kafka.brokers = 9092', 'sink.kafka.brokers must be a list'],
    ['sink.kafka.brokers = ["a", ["b"]]', 'sink.kafka.brokers item 2 must be text'],
    ['sink = "kafka"', 'sink must hold keys, not a single value'],
    ['[[sink]]', 'sink must hold keys, not a list'],
    ['logging.outputs.file.maxsize = "big"', 'must be a size such as 5MB'],
    ['sink.filters.__proto__.condition = "true"', '__proto__ cannot be used as a name'],
  ])('such as %s is refused with its line', async ([line, problem]) => {
    const { text, exitCode } = await refusal(load(`# one\nplugins = [\n  "]", # [\n]\n${line}\n`));
    expect(text).toMatch(/^config\.toml, line 5: /);
    expect(text).toContain(problem);
    expect(exitCode).toBe(5);
  });

  test('that is wrong in YAML is refused with its line', async () => {
    const { text } = await refusal(loadYaml('sink:\n  type: redis\n  redis:\n    poolSize: many\n'));
    expect(text).toContain('config.yaml, line 4: sink.redis.poolsize must be a whole number');
  });

  test('of logging.level that is unknown means info, with a warning', async () => {
    const { config, warnings } = await load('logging.level = "loud"');
    expect(config.logging.level).toBe('info');
    expect(warnings).toEqual([expect.stringContaining('line 1: logging.level must be one of')]);
  });
});

describe('a key', () => {
  test.for([
    ['internal.snapshotter.parallelsim = 5', 'internal.snapshotter.parallelism'],
    ['[sink.kafka]\nbroker = ["a"]', 'sink.kafka.brokers'],
    ['[sink]\nbrokers = ["a"]', 'sink.kafka.brokers'],
    ['sink.filters.mine.conditon = "true"', 'sink.filters.mine.condition'],
  ])('that is unknown, as in %j, gets the nearest known one', async ([toml, nearest]) => {
    const line = toml.split('\n').length;
    const { warnings } = await load(toml);
    expect(warnings).toEqual([expect.stringMatching(`line ${line}: unknown key .* Did you mean ${nearest}\\?$`)]);
  });

  test('that is unknown is reported fifty times at most', async () => {
    const { warnings } = await load(Array.from({ length: 500 }, (_, i) => `key${i} = 1`).join('\n'));
    expect(warnings).toHaveLength(51);
  });

  test('under attribution is left to that service', async () => {
    expect((await load('[attribution]\nspans = "public.spans"')).warnings).toEqual([]);
  });

  test('in two spellings is refused', async () => {
    const { text } = await refusal(load('topic.prefix = "a"\nTopic.Prefix = "b"'));
    expect(text).toContain('line 2: topic.prefix is also set at config.toml, line 1');
  });

  test('may be dotted or merged in YAML', async () => {
    const yaml = [
      'sink.filters:',
      '  one: &one { condition: "true", default: no }',
      '  two: { <<: *one }',
      '  three.condition: "false"',
    ];
    expect((await loadYaml(yaml.join('\n'))).config.sink.filters).toMatchObject({
      two: { condition: 'true', default: false },
      three: { condition: 'false', default: true },
    });
  });

  test.for(['constructor', 'toString'])('may name a filter %s', async (name) => {
    const { filters } = (await configFrom(`sink.filters.${name}.condition = "true"`)).sink;
    expect(Object.entries(filters)).toMatchObject([[name, { condition: 'true' }]]);
  });
});
