// Ways to keep spans in tables. A schema has:
//   ddl        creates its tables
//   tables     `{ schema, name, key }` of each, that of the spans first
//   settings   the `attribution` section for it
//   rowOf      gives a span's row, and passes the rows of other tables that it needs to its second argument
//   select     reads the spans back, in the shape that history.js gives them
import pg from 'pg';
import { SPANS_TABLE, timeText } from '../../../demo/attribution/shop.js';

const time = (us) => (us === null ? null : timeText(us));
const micros = (column) => `(extract(epoch FROM ${column}) * 1000000)::float8`;
const withoutNulls = (object) => Object.fromEntries(Object.entries(object).filter(([, value]) => value !== null));

const ATTRIBUTES = {
  endpoint: 'http.route',
  tenant: 'tenant.id',
  error_class: 'error.type',
  deployment: 'deployment.id',
  environment: 'deployment.environment',
};

const attributesOf = (span) =>
  withoutNulls({
    ...Object.fromEntries(Object.entries(ATTRIBUTES).map(([label, name]) => [name, span[label]])),
    note: span.note,
  });

const labelsFrom = (read) => Object.entries(ATTRIBUTES).map(([label, name]) => `${read(name)} AS ${label}`);

export const defaultColumns = () => ({
  ddl: SPANS_TABLE,
  tables: [{ schema: 'public', name: 'spans', key: ['trace_id', 'span_id', 'start_time'] }],
  settings: { spans: 'public.spans' },
  rowOf: (span) => ({
    trace_id: span.trace,
    span_id: span.id,
    parent_span_id: span.parent,
    start_time: time(span.start),
    end_time: time(span.end),
    service_name: span.service,
    span_name: span.operation,
    kind: span.kind,
    attributes: attributesOf(span),
  }),
  select: `
    SELECT trace_id AS trace, span_id AS id, parent_span_id AS parent, ${micros('start_time')} AS start,
           ${micros('end_time')} AS end, service_name AS service, span_name AS operation, kind,
           ${labelsFrom((name) => `attributes->>'${name}'`)}
    FROM spans`,
});

const OTLP_KINDS = ['unspecified', 'internal', 'server', 'client', 'producer', 'consumer'];

/** A plain table with names of its own, nanoseconds, numbered kinds and a column for each label. */
export const mappedColumns = (key) => ({
  ddl: `
    CREATE TABLE "Calls" (
      "Trace" text NOT NULL, id bigint, caller bigint, began bigint NOT NULL, ended bigint, app text, what text,
      role smallint, route text, customer text, fault text, release text, stage text, note text,
      PRIMARY KEY (${key.map(pg.escapeIdentifier)})
    )`,
  tables: [{ schema: 'public', name: 'Calls', key }],
  settings: {
    spans: 'public."Calls"',
    columns: {
      ...{ trace_id: 'Trace', span_id: 'id', parent_span_id: 'caller', start_time: 'began', end_time: 'ended' },
      ...{ service_name: 'app', span_name: 'what', kind: 'role', endpoint: 'route', tenant: 'customer' },
      ...{ error_class: 'fault', deployment: 'release', environment: 'stage' },
    },
  },
  rowOf: (span) => ({
    ...{ Trace: span.trace, id: span.id, caller: span.parent, began: BigInt(span.start) * 1000n + 999n },
    ended: span.end === null ? null : BigInt(span.end) * 1000n,
    ...{ app: span.service, what: span.operation, role: OTLP_KINDS.indexOf(span.kind), route: span.endpoint },
    ...{ customer: span.tenant, fault: span.error_class, release: span.deployment, stage: span.environment },
    note: span.note,
  }),
  select: `
    SELECT "Trace" AS trace, id, caller AS parent, (began / 1000)::float8 AS start, (ended / 1000)::float8 AS end,
           app AS service, what AS operation, ('{${OTLP_KINDS}}'::text[])[role + 1] AS kind, route AS endpoint,
           customer AS tenant, fault AS error_class, release AS deployment, stage AS environment
    FROM "Calls"`,
});

/** Stands for a type of Promscale's extension. */
const baseType = (name, like, input, output) => `
  CREATE TYPE ${name};
  CREATE FUNCTION ${name}_in(cstring) RETURNS ${name} LANGUAGE internal IMMUTABLE STRICT AS '${input}';
  CREATE FUNCTION ${name}_out(${name}) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT AS '${output}';
  CREATE TYPE ${name} (INPUT = ${name}_in, OUTPUT = ${name}_out, LIKE = ${like});
  CREATE CAST (${name} AS ${like}) WITHOUT FUNCTION AS IMPLICIT;`;

const PROMSCALE_TYPES = {
  domains: 'CREATE DOMAIN _ps_trace.trace_id AS uuid; CREATE DOMAIN _ps_trace.tag_map AS jsonb;',
  'base types': `
    ${baseType('_ps_trace.trace_id', 'uuid', 'uuid_in', 'uuid_out')}
    ${baseType('_ps_trace.tag_map', 'jsonb', 'jsonb_in', 'jsonb_out')}`,
};

const promscaleTables = (types) => `
  CREATE SCHEMA _ps_trace;
  ${PROMSCALE_TYPES[types]}
  CREATE TYPE _ps_trace.span_kind AS ENUM (${OTLP_KINDS.map((kind) => `'${kind}'`)});
  CREATE TYPE _ps_trace.status_code AS ENUM ('unset', 'ok', 'error');
  CREATE TABLE _ps_trace.tag (id bigint NOT NULL, key_id bigint, key text NOT NULL, value jsonb) PARTITION BY HASH (key);
  CREATE TABLE _ps_trace.tag_1 PARTITION OF _ps_trace.tag (PRIMARY KEY (id)) FOR VALUES WITH (MODULUS 2, REMAINDER 0);
  CREATE TABLE _ps_trace.tag_2 PARTITION OF _ps_trace.tag (PRIMARY KEY (id)) FOR VALUES WITH (MODULUS 2, REMAINDER 1);
  CREATE TABLE _ps_trace.operation (
    id bigint PRIMARY KEY, service_name_id bigint, span_kind _ps_trace.span_kind, span_name text
  );
  CREATE TABLE _ps_trace.span (
    trace_id _ps_trace.trace_id, span_id bigint, parent_span_id bigint, operation_id bigint NOT NULL,
    start_time timestamptz, end_time timestamptz,
    duration_ms float8 ${types === 'domains' ? 'GENERATED ALWAYS AS (extract(epoch FROM end_time - start_time) * 1000) STORED' : ''},
    status_code _ps_trace.status_code NOT NULL, event_time tstzrange,
    span_tags _ps_trace.tag_map NOT NULL, resource_tags _ps_trace.tag_map NOT NULL,
    PRIMARY KEY (span_id, trace_id, start_time)
  );
  SELECT create_hypertable('_ps_trace.span', by_range('start_time', INTERVAL '1 day'))`;

const tagValue = (name) => `(
  SELECT tag.value #>> '{}' FROM jsonb_each_text(resource_tags::jsonb || span_tags::jsonb) AS ref
  JOIN _ps_trace.tag ON tag.id = ref.value::bigint WHERE tag.key = '${name}')`;

/** `types` is `domains` or `base types`, as in two of Promscale's releases. */
export function promscale(types = 'domains') {
  const table = (name, key) => ({ schema: '_ps_trace', name, key });
  const tables = [
    table('span', ['span_id', 'trace_id', 'start_time']),
    table('operation', ['id']),
    table('tag', ['id']),
  ];
  const ids = new Map();
  function idOf(identity, create) {
    const name = JSON.stringify(identity);
    if (ids.has(name)) return ids.get(name);
    const id = ids.size + 1;
    ids.set(name, id);
    create?.(id);
    return id;
  }

  function rowOf(span, need) {
    const tag = (key, value) =>
      idOf([key, value], (id) => need(tables[2], { id, key_id: idOf(key), key, value: JSON.stringify(value) }));
    const tagMap = (entries) => Object.fromEntries(entries.map(([key, value]) => [idOf(key), tag(key, value)]));
    const attributes = Object.entries({ ...attributesOf(span), 'service.name': span.service });
    const isOfResource = ([key]) => /^(deployment|service)\./.test(key);
    const operation = {
      service_name_id: tag('service.name', span.service),
      span_kind: span.kind,
      span_name: span.operation,
    };
    return {
      trace_id: span.trace,
      span_id: span.id,
      parent_span_id: span.parent ?? (span.id % 2n === 0n ? null : 0n),
      operation_id: idOf(operation, (id) => need(tables[1], { id, ...operation })),
      start_time: time(span.start),
      end_time: time(span.end),
      status_code: span.error_class === null ? 'ok' : 'error',
      span_tags: tagMap(attributes.filter((entry) => !isOfResource(entry))),
      resource_tags: tagMap(attributes.filter(isOfResource)),
    };
  }

  const select = `
    SELECT trace_id::uuid AS trace, span_id AS id, parent_span_id AS parent, ${micros('start_time')} AS start,
           ${micros('end_time')} AS end, service.value #>> '{}' AS service, span_name AS operation, span_kind AS kind,
           ${labelsFrom(tagValue)}
    FROM _ps_trace.span JOIN _ps_trace.operation ON operation.id = operation_id
    JOIN _ps_trace.tag AS service ON service.id = service_name_id`;
  return { ddl: promscaleTables(types), tables, settings: { preset: 'promscale' }, rowOf, select };
}
