import { get } from 'node:http';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { timeText } from '../../demo/attribution/shop.js';
import { inserts, MIDNIGHT, spanAt } from './support/history.js';
import { openStage } from './support/stage.js';

const at = (ms) => timeText(MIDNIGHT + ms * 1000);
const only = (value) => [{ field: 'service', op: 'eq', value }];
const query = (more) => ({ start: at(0), end: at(1000), group_by: 'service', aggregate: 'sum', ...more });

const HOUR_MS = 3_600_000;
const MANY = query({ start: at(HOUR_MS), end: at(3 * HOUR_MS), group_by: 'endpoint' });

let stage;
let service;

beforeAll(async () => {
  stage = await openStage();
  service = await stage.start({ maxrows: 450 });
  const examples = [
    [spanAt(1, null, [0, 100]), spanAt(11, 1, [10, 70]), spanAt(12, 1, [30, 90])],
    [spanAt(2, null, [0, 100]), spanAt(21, 2, [80, 150])],
    [spanAt(3, null, [0, 100]), spanAt(31, 3, [20, 60])],
    [spanAt(4, null, [0, 100]), spanAt(41, 4, [20, 60], { kind: 'SPAN_KIND_CONSUMER' })],
  ];
  // Pairs of equal length, so that ties fall on the pages' edges.
  const many = Array.from({ length: 500 }, (_, index) =>
    spanAt(1000 + index, null, [HOUR_MS, HOUR_MS + Math.ceil(index / 2)], { endpoint: `/${index}` }),
  );
  await stage.apply(service, inserts([...examples.flat(), ...many]));
});

afterAll(() => stage?.close());

describe('self and wait', () => {
  test.each([
    ['overlapping children are waited for once', 1, [0, 1000], [100, 80, 20]],
    ['a child is cut to its parent', 2, [0, 1000], [100, 20, 80]],
    ['a sum takes the part inside the window', 3, [50, 200], [50, 10, 40]],
    ['a consumer is not waited for', 4, [0, 1000], [100, 0, 100]],
    ['a window can be a microsecond', 3, [59.999, 60], [0.001, 0.001, 0]],
  ])('%s', async (_, id, [from, to], [total_ms, wait_ms, self_ms]) => {
    const { results } = await service.ask(query({ start: at(from), end: at(to), filters: only(`service ${id}`) }));
    expect(results).toMatchObject([{ key: `service ${id}`, total_ms, wait_ms, self_ms, count: 1 }]);
  });

  test('a reply has its window, precision and shares', async () => {
    const filters = [{ field: 'service', op: 'contains', value: 'service 3' }];
    expect(await service.ask(query({ end: '2025-03-10T01:00:00.25+01:00', aggregate: 'p99', filters }))).toEqual({
      window: { start: '2025-03-10T00:00:00Z', end: '2025-03-10T00:00:00.25Z', seconds: 0.25 },
      ...{ group_by: 'service', aggregate: 'p99', source: 'spans', exact: true, groups: 2 },
      ...{ complete_until: '2025-06-01T00:00:01Z', truncated: false, warnings: [], next_cursor: null },
      results: [
        {
          ...{ key: 'service 3', self_ms: 60, wait_ms: 40, total_ms: 100, count: 1 },
          ...{ contribution_pct: 10_000 / 140, self_pct: 60, wait_pct: 100 },
        },
        {
          ...{ key: 'service 31', self_ms: 40, wait_ms: 0, total_ms: 40, count: 1 },
          ...{ contribution_pct: 4000 / 140, self_pct: 40, wait_pct: 0 },
        },
      ],
    });
    expect(await service.ask({ ...MANY, aggregate: 'p99' })).toMatchObject({ source: 'rollups', exact: false });
  });

  test('a window may be wider than any span can lie', async () => {
    const { results } = await service.ask(
      query({ start: '0001-01-01T00:00:00Z', end: '9999-12-31T00:00:00Z', group_by: 'tenant' }),
    );
    expect(results).toMatchObject([{ key: null, count: 509 }]);
  });
});

describe('long results', () => {
  test('come in pages of 200 up to the cap, with shares of the whole', async () => {
    const pages = [await service.ask(MANY)];
    while (pages.at(-1).next_cursor) pages.push(await service.ask({ ...MANY, cursor: pages.at(-1).next_cursor }));
    expect(pages.map(({ results }) => results.length)).toEqual([200, 200, 50]);
    const results = pages.flatMap((page) => page.results);
    expect(new Set(results.map(({ key }) => key)).size).toBe(450);
    expect(results.map(({ total_ms }) => total_ms)).toEqual(results.map((_, index) => Math.ceil((499 - index) / 2)));
    expect(results[0].contribution_pct).toBe((100 * 250) / 62_500);
    expect(pages.at(-1)).toMatchObject({
      truncated: true,
      groups: 500,
      warnings: [expect.stringContaining('450 of 500')],
    });
  });

  test('stream as NDJSON, whose last line tells of the cut', async () => {
    const lines = async (response) => (await response.text()).trimEnd().split('\n').map(JSON.parse);
    const response = await service.post({ ...MANY, format: 'ndjson' });
    expect(response.headers.get('content-type')).toBe('application/x-ndjson');
    expect(JSON.parse(response.headers.get('attribution-summary'))).toMatchObject({ exact: true, groups: 500 });
    const { results, warnings } = await service.ask({ ...MANY, limit: 1000 });
    expect(await lines(response)).toEqual([...results, { truncated: true, warnings, next_cursor: null }]);
    expect(await lines(await service.post(query({ format: 'ndjson' })))).toEqual((await service.ask(query())).results);
  });

  test('a cursor does not serve another query', async () => {
    const { next_cursor } = await service.ask({ ...MANY, limit: 1 });
    const response = await service.post({ ...MANY, aggregate: 'p50', cursor: next_cursor });
    expect([response.status, (await response.json()).parameter]).toEqual([400, 'cursor']);
  });
});

describe('a bad request', () => {
  test.each([
    ['start', query({ start: undefined })],
    ['start', query({ start: '2025-03-10' })],
    ['end', query({ end: at(0) })],
    ['group_by', query({ group_by: 'service; --' })],
    ['aggregate', query({ aggregate: 'avg' })],
    ['filters', query({ filters: {} })],
    ['filters[0].field', query({ filters: [{ field: 'span_id', op: 'eq', value: '1' }] })],
    ['filters[0].op', query({ filters: [{ field: 'service', op: 'like', value: '%' }] })],
    ['filters[0].value', query({ filters: only(5) })],
    ['filters[0].value', query({ filters: only('\0') })],
    ['format', query({ format: 'csv' })],
    ['limit', query({ limit: 0 })],
    ['cursor', query({ cursor: 'abc' })],
    ['groupby', query({ groupby: 'service' })],
    ['body', '{'],
    ['body', '[]'],
  ])('gets 400 and the name %s', async (parameter, body) => {
    const response = await service.post(body);
    expect(response.status).toBe(400);
    expect(await response.json()).toEqual({ parameter, error: expect.stringContaining(parameter) });
  });

  test('gets 413, 405 or 404 for its size, method or path', async () => {
    expect((await service.post(' '.repeat(2 ** 20 + 1))).status).toBe(413);
    expect((await fetch(`${service.url}/api/v1/attribution`)).status).toBe(405);
    expect((await fetch(`${service.url}/package.json`)).status).toBe(404);
  });

  test('gets 403 under another host’s name when there is no token', async () => {
    const options = { headers: { host: 'example.com' } };
    const response = await new Promise((resolve) => get(`${service.url}/api/v1/status`, options, resolve));
    expect(response.resume().statusCode).toBe(403);
  });
});

test('a token guards the data and stays out of the log, and a query that runs out of time gets 503', async () => {
  const guarded = await (await stage.start({ token: 'open-sesame', timeout: 1 })).ready();
  expect((await guarded.post(query(), {})).status).toBe(401);
  expect((await guarded.post(query(), { authorization: 'Bearer open' })).status).toBe(401);
  expect((await fetch(`${guarded.url}/metrics`)).status).toBe(401);

  await stage.database.query('BEGIN; LOCK attribution.span');
  const late = await guarded.post(query());
  await stage.database.query('ROLLBACK');
  expect([late.status, (await late.json()).error]).toEqual([503, expect.stringContaining('attribution.timeout')]);
  expect((await guarded.until(() => guarded.ask(query()))).results).toHaveLength(9);
  expect(guarded.stderr).not.toContain('open-sesame');
  expect(await guarded.stop()).toBe(0);
});
