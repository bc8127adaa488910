// The API's queries as SQL on the source table alone.
import { timeText } from '../../demo/attribution/shop.js';

const KEYS = {
  service: 'service_name',
  operation: 'span_name',
  endpoint: `attributes->>'http.route'`,
  tenant: `attributes->>'tenant.id'`,
};

const micros = (interval) => `(date_part('epoch', ${interval}) * 1e6)::bigint`;

/** It is told that no trace of the shop lasts ten seconds, which spares it a search of the whole table. */
export function straightSql({ fromUs, toUs, group_by, aggregate }) {
  const [from, to] = [fromUs, toUs].map((us) => `TIMESTAMPTZ '${timeText(us)}'`);
  const near = `start_time >= ${from} - INTERVAL '10 s' AND start_time < ${to} + INTERVAL '10 s'`;
  const fraction = Number(aggregate.slice(1)) / 100;
  const [start, end] = fraction
    ? ['start_time', 'end_time']
    : [`greatest(start_time, ${from})`, `least(end_time, ${to})`];
  const of = (time) => (fraction ? `percentile_disc(${fraction}) WITHIN GROUP (ORDER BY ${time})` : `sum(${time})`);
  return `
    WITH awaited AS (
      SELECT trace_id, parent_span_id AS span_id, range_agg(tstzrange(start_time, end_time)) AS busy
      FROM spans WHERE ${near} AND parent_span_id IS NOT NULL AND kind <> 'consumer' GROUP BY 1, 2
    ), times AS MATERIALIZED (
      SELECT ${KEYS[group_by]} AS key, ${micros(`${end} - ${start}`)} AS total,
             CASE WHEN busy IS NULL THEN 0 ELSE (
               SELECT coalesce(${micros('sum(upper(part) - lower(part))')}, 0)
               FROM unnest(busy * tstzmultirange(tstzrange(${start}, ${end}))) AS part
             ) END AS wait
      FROM spans LEFT JOIN awaited USING (trace_id, span_id)
      WHERE ${near} AND start_time < ${to} AND (start_time >= ${from} ${fraction ? '' : `OR end_time > ${from}`})
    )
    SELECT key, count(*)::int AS count, ${of('total')}::float8 / 1000 AS total_ms,
           ${of('wait')}::float8 / 1000 AS wait_ms, ${of('total - wait')}::float8 / 1000 AS self_ms
    FROM times GROUP BY key`;
}

/** Throws unless the API's reply is the source's: exactly, or within 1% where the reply says that it is not exact. */
export function compare(reply, rows) {
  const results = new Map(reply.results.map((result) => [result.key, result]));
  const agrees = (row) =>
    results.get(row.key)?.count === row.count &&
    ['total_ms', 'wait_ms', 'self_ms'].every(
      (time) => Math.abs(results.get(row.key)[time] - row[time]) <= (reply.exact ? 0 : row[time] / 100),
    );
  if (rows.length > 0 && rows.length === results.size && rows.every(agrees)) return;
  throw new Error(`${reply.aggregate} by ${reply.group_by} from ${reply.window.start} differs from the source table.`);
}
