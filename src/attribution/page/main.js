import { percentiles, stackedBars } from './panels.js';
import { boundsOf, readView, writeView } from './view.js';

const REFRESH_MS = 30_000;
const TOKEN_KEY = 'attribution-token';

const select = (selector) => document.querySelector(selector);
const controls = select('#controls');
const login = select('#login');

let running = new AbortController();
let timer;

async function ask(query, signal) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch('api/v1/attribution', { method: 'POST', headers, body: JSON.stringify(query), signal });
  login.hidden = response.status !== 401;
  if (response.status === 401) throw new Error(token ? 'That token is not the right one.' : '');
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

function showControls(view) {
  const { elements } = controls;
  if (![...elements.window.options].some(({ value }) => value === view.window)) {
    elements.window.add(new Option(`Last ${view.window}`, view.window));
  }
  for (const [name, value] of Object.entries(view)) elements[name].value = value;
  for (const label of controls.querySelectorAll('.fixed')) label.hidden = view.window !== 'fixed';
}

function showNotice(text) {
  Object.assign(select('#notice'), { textContent: text, hidden: text === '' });
}

function showResults({ top, endpoints, tenants }) {
  const local = (time) => new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
  const complete = top.complete_until ? `complete until ${local(top.complete_until)}` : 'no live change seen yet';
  const precision = endpoints.exact ? 'exact' : 'percentiles within 1%';
  select('#summary').textContent =
    `${local(top.window.start)} to ${local(top.window.end)} · ${complete} · ${precision}`;
  select('#top h2').textContent = `Top 10 ${top.group_by}s by total time`;
  select('#top .content').replaceChildren(stackedBars(top.results, top.group_by));
  const named = endpoints.results.filter(({ key }) => key !== null).slice(0, 50);
  select('#endpoints .content').replaceChildren(percentiles(named, 'endpoint'));
  select('#tenants .content').replaceChildren(stackedBars(tenants.results, 'tenant'));
  showNotice(top.truncated ? '' : top.warnings.join(' '));
}

/** When it fails, the last results stay, and the line under the title still says what they are of. */
async function refresh() {
  running.abort();
  running = new AbortController();
  const { signal } = running;
  clearTimeout(timer);
  try {
    const view = readView();
    const bounds = boundsOf(view);
    const [top, endpoints, tenants] = await Promise.all([
      ask({ ...bounds, group_by: view.group_by, aggregate: 'sum', limit: 10 }, signal),
      // One more than is shown, because the spans without an endpoint are a group too.
      ask({ ...bounds, group_by: 'endpoint', aggregate: 'p99', limit: 51 }, signal),
      ask({ ...bounds, group_by: 'tenant', aggregate: 'sum', limit: 20 }, signal),
    ]);
    showResults({ top, endpoints, tenants });
  } catch (error) {
    if (!signal.aborted) showNotice(error instanceof TypeError ? 'The service does not answer.' : error.message);
  }
  if (!signal.aborted) timer = setTimeout(refresh, REFRESH_MS);
}

function navigate() {
  showControls(readView());
  refresh();
}

controls.addEventListener('change', () => {
  const view = Object.fromEntries(new FormData(controls));
  const isNowFixed = view.window === 'fixed' && readView().window !== 'fixed';
  writeView(isNowFixed ? { ...view, ...boundsOf({ window: '1h' }) } : view);
  navigate();
});
controls.addEventListener('submit', (event) => event.preventDefault());
login.addEventListener('submit', (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN_KEY, login.elements.token.value);
  refresh();
});
addEventListener('popstate', navigate);
navigate();
