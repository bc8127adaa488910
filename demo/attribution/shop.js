// A simulated shop that gives traces, for the demo and the benchmark.

export const SPANS_TABLE = `
  CREATE TABLE spans (
    trace_id uuid, span_id bigint, parent_span_id bigint,
    start_time timestamptz, end_time timestamptz,
    service_name text, span_name text, kind text, attributes jsonb,
    PRIMARY KEY (trace_id, span_id, start_time)
  );
  SELECT create_hypertable('spans', by_range('start_time', INTERVAL '1 day'))`;

/** `ms` is a call's usual time of its own. An array among `calls` runs in parallel. */
const call = (service, operation, ms, ...calls) => ({ service, operation, ms, calls, kind: 'server' });
const route = (service, path, ms, ...calls) => ({ ...call(service, path, ms, ...calls), path });
const sql = (operation, ms = 2) => ({ ...call('postgres', operation, ms), kind: 'client' });
const cache = { ...call('redis', 'GET', 0.4), kind: 'client' };
const mail = { ...call('mailer', 'send receipt', 60), kind: 'consumer' };

const session = route('accounts', 'GET /sessions/:id', 1.5, cache);
const product = route('catalog', 'GET /products/:id', 4, cache, sql('SELECT products'));
const stock = route('inventory', 'GET /stock/:sku', 2, sql('SELECT stock'));
const price = route('pricing', 'POST /quotes', 6, cache);
const cart = route('cart', 'GET /carts/:id', 2, cache);
const search = route('search', 'GET /query', 22);
const similar = route('recommender', 'GET /similar/:id', 18, cache);
const charge = route('payments', 'POST /charges', 5, call('card-gateway', 'authorize', 70), sql('INSERT charges', 3));
const order = route('checkout', 'POST /orders', 8, cart, [stock, price], charge, sql('INSERT orders', 4), mail);

const page = (path, ...calls) => route('storefront', path, 7, session, ...calls);
const ADMIN_PAGES = ['orders', 'returns', 'coupons', 'reviews', 'addresses', 'invoices', 'wishlists', 'gifts', 'users']
  .flatMap((name) => [
    `GET /${name}`,
    `GET /${name}/:id`,
    `POST /${name}/new`,
    `PUT /${name}/:id`,
    `DELETE /${name}/:id`,
  ])
  .map((path, index) => route('back-office', path, 3 + (index % 7), session, sql('SELECT records', 2 + (index % 5))));

/** Each page as often as it is visited. */
const VISITS = [
  [50, page('GET /p/:slug', [product, stock, price, similar])],
  [30, page('GET /search', search, [product, price])],
  [20, page('GET /', [similar, product])],
  [15, page('GET /basket', cart, [price, stock])],
  [20, page('POST /checkout', order)],
  ...ADMIN_PAGES.map((entry) => [1, entry]),
].flatMap(([weight, entry]) => Array(weight).fill(entry));

const TENANTS = ['acme', 'birchwood', 'cobalt', 'dune', 'ember', 'fjord', 'granite', 'harbor'];
const DAY_US = 86_400_000_000;

/** Marsaglia's xorshift, as a fraction. */
export function fractions(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

/** Gives `visit(startUs, slowdown)`, which gives one trace's spans. `slowdown` maps a service to a factor. */
export function openShop({ seed, tenants = TENANTS.length }) {
  const random = fractions(seed);
  const hex = () => (2 ** 32 + Math.floor(random() * 2 ** 32)).toString(16).slice(1);
  const logNormal = () => Math.exp(0.5 * Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random()));

  /** Adds the spans of a call and of all that it calls, and gives the time at which its caller goes on. */
  function run({ service, operation, path, ms, calls, kind }, parentId, startUs, trace) {
    const spanId = String(BigInt.asIntN(64, BigInt(`0x${hex()}${hex()}`)));
    const halfUs = Math.round(500 * ms * logNormal() * (trace.slowdown[service] ?? 1));
    let nowUs = startUs + halfUs;
    for (const step of calls) nowUs = Math.max(...[step].flat().map((next) => run(next, spanId, nowUs, trace)));
    const endUs = nowUs + halfUs;
    const attributes = {
      'http.route': path,
      'tenant.id': trace.tenant,
      'error.type': random() < 0.005 ? 'Timeout' : undefined,
      'deployment.id': `release-${Math.floor(startUs / DAY_US)}`,
      'deployment.environment.name': trace.environment,
    };
    trace.spans.push({ traceId: trace.id, spanId, parentId, startUs, endUs, service, operation, kind, attributes });
    return kind === 'consumer' ? startUs : endUs;
  }

  return function visit(startUs, slowdown = {}) {
    const rank = Math.floor(tenants * random() ** 2);
    const trace = {
      id: `${hex()}${hex()}${hex()}${hex()}`,
      tenant: TENANTS[rank] ?? `tenant-${rank}`,
      environment: random() < 0.95 ? 'production' : 'staging',
      slowdown,
      spans: [],
    };
    run(VISITS[Math.floor(random() * VISITS.length)], null, startUs, trace);
    return trace.spans;
  };
}

export const timeText = (us) =>
  `${new Date(Math.floor(us / 1000)).toISOString().slice(0, -1)}${`00${us % 1000}`.slice(-3)}Z`;

/** A span as a row of the table. */
export const rowOf = (span) => ({
  trace_id: span.traceId,
  span_id: span.spanId,
  parent_span_id: span.parentId,
  start_time: timeText(span.startUs),
  end_time: timeText(span.endUs),
  service_name: span.service,
  span_name: span.operation,
  kind: span.kind,
  attributes: span.attributes,
});

export const insertSpans = (database, spans) =>
  database.query('INSERT INTO spans SELECT * FROM json_populate_recordset(NULL::spans, $1)', [
    JSON.stringify(spans.map(rowOf)),
  ]);
