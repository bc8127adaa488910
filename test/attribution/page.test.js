import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { openBrowser } from './support/browser.js';
import { inserts, MIDNIGHT, spanAt } from './support/history.js';
import { openStage } from './support/stage.js';

const MARKUP = '<img src=x onerror="document.title=1">';
const NOW_MS = MIDNIGHT / 1000 + 600_000;

let browser;
let stage;
let service;

beforeAll(async () => {
  [browser, stage] = await Promise.all([openBrowser(), openStage()]);
  service = await stage.start();
  const spans = [
    spanAt(1, null, [0, 4000], { service: 'shop', operation: 'checkout', tenant: 'acme' }),
    spanAt(2, 1, [500, 3500], { service: MARKUP, tenant: 'birch' }),
    ...Array.from({ length: 60 }, (_, index) => spanAt(100 + index, null, [0, 1 + index], { endpoint: `/${index}` })),
  ];
  await stage.apply(service, inserts(spans));
});

afterAll(() => Promise.all([browser?.close(), stage?.close()]));

/** Opens the page ten minutes after the spans, and notes its requests and what the browser complains of. */
async function visit(url) {
  const page = await browser.newPage({ viewport: { width: 1300, height: 900 } });
  onTestFinished(() => page.close());
  page.setDefaultTimeout(60_000);
  const [requests, complaints] = [[], []];
  page.on('request', (request) => requests.push(request.url()));
  page.on('pageerror', (error) => complaints.push(error.message));
  page.on('console', (message) => complaints.push(message.text()));
  await page.clock.install({ time: NOW_MS });
  await page.goto(url);
  const names = (panel) => page.locator(`${panel} tbody th`).allTextContents();
  const shows = (panel, text) => page.locator(panel).getByText(text).first().waitFor();
  return { page, requests, complaints, names, shows };
}

test('it shows services as stacked bars, the slowest endpoints and tenants, and asks no other host', async () => {
  const { page, requests, complaints, names, shows } = await visit(service.url);
  await shows('#top', 'shop');
  expect(await names('#top')).toEqual(['shop', MARKUP, ...Array.from({ length: 8 }, (_, n) => `service ${159 - n}`)]);
  expect(await names('#endpoints')).toEqual(Array.from({ length: 50 }, (_, index) => `/${59 - index}`));
  expect(await names('#tenants')).toEqual(['acme', 'birch', 'no tenant']);

  const [self, wait] = await Promise.all(
    ['self', 'wait'].map((part) => page.locator(`#top .bar .${part}`).first().boundingBox()),
  );
  expect(wait.width / self.width).toBeCloseTo(3, 1);
  expect([wait.x, wait.y]).toEqual([expect.closeTo(self.x + self.width, 0), self.y]);
  expect(await page.locator('#top tbody tr').first().innerText()).toMatch(/1 s\s+3 s/);
  expect(new Set(requests.map((url) => new URL(url).origin))).toEqual(new Set([service.url]));
  expect(complaints).toEqual([]);
});

test('window and grouping live in the URL, through a reload and the back button', async () => {
  const { page, shows } = await visit(service.url);
  await page.getByLabel('Group by').selectOption('operation');
  await shows('#top', 'checkout');
  await page.getByLabel('Window').selectOption('5m');
  await shows('#top', 'No operation has spans');
  expect(new URL(page.url()).search).toBe('?window=5m&group_by=operation');
  await page.reload();
  await shows('#top', 'No operation has spans');
  expect(await page.getByLabel('Window').inputValue()).toBe('5m');
  await page.goBack();
  await shows('#top', 'checkout');

  await page.goto(`${service.url}/?start=2025-03-10T00:00:03Z&end=2025-03-10T00:00:05Z`);
  await shows('#top', 'shop');
  expect(await page.locator('#top tbody tr').first().innerText()).toMatch(/500 ms\s+500 ms/);
  await page.goto(`${service.url}/?start=yesterday&end=today`);
  await shows('#notice', 'start must be an RFC 3339 time');
});

test('it asks for the token, and then refreshes every 30 seconds', async () => {
  const guarded = await (await stage.start({ token: 'open-sesame', schema: 'guarded' })).ready();
  const { page, shows } = await visit(guarded.url);
  await stage.settle(guarded);
  await page.clock.pauseAt(NOW_MS + 600_000);
  await page.getByLabel('token').fill('open-sesame');
  await page.getByRole('button').click();
  await shows('#endpoints', '/59');

  await stage.apply(guarded, inserts([spanAt(3, null, [1_100_000, 1_101_000], { endpoint: '/new' })]));
  const [next] = await Promise.all([page.waitForRequest(/api/), page.clock.runFor(30_000)]);
  expect(Date.parse(next.postDataJSON().end)).toBe(NOW_MS + 630_000);
  await shows('#endpoints', '/new');
});
