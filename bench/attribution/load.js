// Fills the source table and the store with the same spans. The store's rows are made by the service's own code,
// but are written with COPY and no broker, which is several times quicker.
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import copyStreams from 'pg-copy-streams';
import { openShop, rowOf, SPANS_TABLE } from '../../demo/attribution/shop.js';
import { compiled } from '../../test/support/program.js';

export const DAY_US = 86_400_000_000;
export const FIRST_US = Date.UTC(2025, 2, 3) * 1000;
export const DAYS = 7;
export const TENANTS = 50;

/** Leaves each day's last trace the time to end within it, because a day's rollups are written once. */
const MIDNIGHT_GAP_US = 2_000_000;

const product = (path) => import(compiled(`src/attribution/${path}.js`));

function field(value) {
  if (value === null) return '\\N';
  if (typeof value === 'object') return JSON.stringify(value);
  return typeof value === 'string' && value[0] === '\\' ? `\\${value}` : value;
}

/** No value of the shop's has a tab or a line break, and only a bytea's starts with a backslash. */
async function copy(client, table, rows) {
  const iterator = rows[Symbol.iterator]();
  let next = iterator.next();
  const columns = Object.keys(next.value);
  function* chunks() {
    while (!next.done) {
      let chunk = '';
      for (; !next.done && chunk.length < 65_536; next = iterator.next()) {
        chunk += `${columns.map((column) => field(next.value[column])).join('\t')}\n`;
      }
      yield chunk;
    }
  }
  await pipeline(Readable.from(chunks()), client.query(copyStreams.from(`COPY ${table} (${columns}) FROM STDIN`)));
}

/** Exactly `count` spans, in traces that are spread evenly over the day. */
function* tracesOfDay(visit, day, count) {
  for (let made = 0; made < count; ) {
    const startUs = FIRST_US + day * DAY_US + Math.floor((made / count) * (DAY_US - MIDNIGHT_GAP_US));
    const spans = visit(startUs).slice(made - count);
    made += spans.length;
    yield spans;
  }
}

async function deriver(settings) {
  const { Trace } = await product('model/trace');
  const { namesInColumns } = await product('events/spans');
  const stamp = { position: '0'.repeat(16), copy: true };
  return (spans) => {
    const trace = new Trace(spans[0].traceId);
    for (const { spanId, parentId, startUs, endUs, service, operation, kind, attributes } of spans) {
      const row = { service_name: service, span_name: operation, kind, attributes };
      const { fields, keptRefs } = namesInColumns((name) => row[name], settings);
      trace.put({
        stamp,
        spanId,
        startUs,
        keptRefs,
        fields: Object.assign(fields, { parent_id: parentId, end_us: endUs }),
      });
    }
    return trace.revise();
  };
}

export async function load(source, store, spanCount) {
  const { attributionSchema } = await product('config');
  const { Database } = await product('store/database');
  const { migrate } = await product('store/migrations');
  const { contributionsOf } = await product('store/spans');
  const { rollupsOf } = await product('store/rollups');
  const settings = attributionSchema.parse({ attribution: { database: store.url } }).attribution;
  const database = new Database(settings, {});
  await migrate(database).finally(() => database.close());
  await source.query(SPANS_TABLE);

  const derive = await deriver(settings);
  const visit = openShop({ seed: 1, tenants: TENANTS });
  const [toSource, toStore] = [await source.connect(), await store.connect()];
  for (let day = 0; day < DAYS; day++) {
    const count = Math.floor((spanCount * (day + 1)) / DAYS) - Math.floor((spanCount * day) / DAYS);
    const traces = [...tracesOfDay(visit, day, count)];
    const contributions = [];
    function* sourceRows() {
      for (const spans of traces) yield* spans.map(rowOf);
    }
    function* storeRows() {
      for (const spans of traces) {
        for (const revision of derive(spans)) {
          contributions.push(...contributionsOf(revision));
          yield revision.after;
        }
      }
    }
    await Promise.all([copy(toSource, 'spans', sourceRows()), copy(toStore, 'attribution.span', storeRows())]);
    await copy(toStore, 'attribution.rollup', rollupsOf(contributions));
    console.error(`Loaded day ${day + 1} of ${DAYS}`);
  }
  for (const each of [source, store]) await each.query('VACUUM (ANALYZE, FREEZE)');
}
