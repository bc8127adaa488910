import fc from 'fast-check';
import * as any from './arbitraries.js';

/**
 * For each type: its input, and for each format or mode a SQL condition that holds when the JSON `j` is right for
 * the value `v`. `s` is `j` as text, and `n` as a number.
 */

export const FUNCTIONS = `
  CREATE FUNCTION magnitude(bytes bytea) RETURNS numeric LANGUAGE sql RETURN (
    SELECT coalesce(sum(get_byte(bytes, i) * 256::numeric ^ i), 0) FROM generate_series(0, length(bytes) - 1) i);
  -- Null unless the two's complement is the shortest.
  CREATE FUNCTION decimal_of(base64 text, scale int) RETURNS numeric LANGUAGE sql RETURN (
    SELECT (trunc(whole) || 'e' || -scale)::numeric FROM decode(base64, 'base64') bytes, length(bytes) size, LATERAL (
      SELECT sum(get_byte(bytes, i) * 256::numeric ^ (size - 1 - i)) - (get_byte(bytes, 0) / 128) * 256::numeric ^ size
      FROM generate_series(0, size - 1) i) AS signed (whole)
    WHERE size = 1 OR whole NOT BETWEEN -(2::numeric ^ (8 * size - 9)) AND 2::numeric ^ (8 * size - 9) - 1);
  CREATE FUNCTION year_of(t timestamp) RETURNS int LANGUAGE sql
    RETURN extract(year FROM t) + (extract(year FROM t) < 0)::int;
  CREATE FUNCTION iso(t timestamp, pattern text, long_sign text) RETURNS text LANGUAGE sql
    RETURN CASE WHEN year_of(t) > 9999 THEN long_sign || year_of(t) ELSE to_char(year_of(t), 'FM0000') END
      || to_char(t, pattern);
  CREATE FUNCTION trimmed(t text) RETURNS text LANGUAGE sql RETURN rtrim(rtrim(t, '0'), '.');
  CREATE FUNCTION clock_of(j jsonb) RETURNS time LANGUAGE sql
    RETURN make_time((j->>'hour')::int, (j->>'minute')::int, (j->>'second')::int + (j->>'nanos')::int / 1e9);
  CREATE FUNCTION has_day(j jsonb, t timestamp) RETURNS bool LANGUAGE sql
    RETURN j @> jsonb_build_object('year', year_of(t), 'month', extract(month FROM t), 'day', extract(day FROM t));
  CREATE FUNCTION wkb_of(j jsonb) RETURNS bytea LANGUAGE sql RETURN decode(j->>'wkb', 'base64');`;

export const MODES = {
  classic: { format: 'classic' },
  debezium: { format: 'debezium' },
  ...Object.fromEntries(
    Object.entries({
      double: { decimal: 'double' },
      string: { decimal: 'string', interval: 'string' },
      base64: { binary: 'base64' },
      url: { binary: 'base64-url-safe' },
      hex: { binary: 'hex' },
      map: { hstore: 'map' },
      connect: { time: 'connect' },
      micro: { time: 'microseconds' },
      nano: { time: 'nanoseconds' },
      iso: { time: 'isostring' },
      structured: { time: 'structured' },
    }).map(([name, debezium]) => [name, { format: 'debezium', debezium }]),
  ),
};

const both = (condition) => ({ classic: condition, debezium: condition });
const AS_TEXT = both(`s = format('%s', v)`);
const SAME_JSON = both('j = to_jsonb(v)');
const units = (perSecond) => `n = floor(extract(epoch FROM v) * ${perSecond})`;
const readsBack = (type) => `format('%s', s::${type}) = format('%s', v)`;
const FULL = `'-MM-DD"T"HH24:MI:SS.US'`;
const DAYS = `n = v - date '1970-01-01'`;
const MICROS = `n = (extract(year FROM v) * 12 + extract(month FROM v)) * 2629800e6
  + extract(epoch FROM v - date_trunc('month', v)) * 1e6`;
const BASE64 = `decode(s, 'base64') = v`;
const BITS = `magnitude(decode(s, 'base64')) = (
  SELECT coalesce(sum(get_bit(v, i) * 2::numeric ^ (length(v) - 1 - i)), 0) FROM generate_series(0, length(v) - 1) i)`;
const dayOrder = (value) => value.slice(0, 10);
const distinctDays = (ranges) => ranges.filter((value) => new Set(value.match(/\d{4}-\d\d-\d\d/g)).size !== 1);

const fixedScale = (type, input, scale) => [
  type,
  input,
  {
    classic: 'n = v',
    debezium: `decimal_of(s, ${scale}) = v`,
    double: 's::float8 = v::float8',
    string: 's = v::text',
  },
];
const rangeOf = (type, input) => [type, input, { ...AS_TEXT, classic: `s::${type} = v` }];
const shape = (type, input, debezium) => [type, input, { classic: `${readsBack(type)} AND s !~ 'e'`, debezium }];
const corners = `(SELECT array_agg(p::text) FROM (SELECT geom::point p FROM ST_DumpPoints(ST_GeomFromWKB(wkb_of(j)))) d)`;

export const CASES = [
  ['bool', fc.boolean().map(String), SAME_JSON],
  ['int2', any.integer(16), SAME_JSON],
  ['int4', any.integer(32), SAME_JSON],
  ['int8', any.integer(64), SAME_JSON],
  ['oid', fc.nat().map(String), both('n = v::int8')],
  ['float4', any.float4, both('s::float4 = v')],
  ['float8', any.float8, both('s::float8 = v')],
  [
    'numeric',
    any.decimal(40, 40),
    {
      ...fixedScale()[2],
      debezium: `decimal_of(j->>'value', (j->>'scale')::int) = v AND (j->>'scale')::int = min_scale(v)`,
    },
  ],
  fixedScale('numeric(24,4)', any.decimal(19, 6), 4),
  fixedScale('numeric(9)', any.decimal(8, 2), 0),
  fixedScale('numeric(9,-3)', any.decimal(11, 0), -3),
  fixedScale('price', any.decimal(5, 3), 2),
  ['money', any.decimal(15, 2), { ...AS_TEXT, debezium: 'decimal_of(s, 2) = v::numeric', string: 's::money = v' }],
  ...['text', 'varchar', 'char(40)', 'citext', 'label', 'name'].map((type) => [type, any.text, AS_TEXT]),
  ['uuid', fc.uuid(), AS_TEXT],
  ['macaddr', any.macaddr(6), AS_TEXT],
  ['macaddr8', any.macaddr(8), AS_TEXT],
  ['ltree', any.ltree, AS_TEXT],
  ['mood', fc.constantFrom('sad', 'ok', 'so, so'), AS_TEXT],
  ['inet', any.inet, { ...AS_TEXT, classic: 's = text(v)' }],
  ['json', any.json, { ...AS_TEXT, classic: 's::jsonb = v::jsonb' }],
  ['jsonb', any.json, { ...AS_TEXT, classic: 's::jsonb = v' }],
  [
    'bytea',
    any.bytea,
    {
      classic: `s = encode(v, 'hex')`,
      debezium: BASE64,
      base64: BASE64,
      url: `s !~ '[+/]' AND decode(translate(s, '-_', '+/'), 'base64') = v`,
      hex: `s = encode(v, 'hex')`,
    },
  ],
  ['bit(19)', any.bits(19, 19), { ...AS_TEXT, debezium: BITS }],
  ['varbit', any.bits(0, 70), { ...AS_TEXT, debezium: BITS }],
  [
    'date',
    any.date,
    { ...both(DAYS), connect: DAYS, iso: `s = iso(v, '-MM-DD"Z"', '+')`, structured: 'has_day(j, v)' },
  ],
  [
    'time',
    any.time,
    {
      classic: `s = to_char(v, 'HH24:MI:SS.US')`,
      debezium: units(1e6),
      connect: units(1e3),
      nano: units(1e9),
      iso: `s = v || 'Z'`,
      structured: 'clock_of(j) = v',
    },
  ],
  [
    'timetz',
    any.timetz,
    {
      classic: `s = to_char((v AT TIME ZONE 'UTC')::time, 'HH24:MI:SS.US')`,
      debezium: `s = (v AT TIME ZONE 'UTC')::time || 'Z'`,
      structured: `clock_of(j) = v::time AND (j->>'offsetSeconds')::int = extract(timezone FROM v)`,
    },
  ],
  [
    'timestamp',
    any.timestamp,
    {
      classic: units(1e3),
      debezium: units(1e6),
      connect: units(1e3),
      iso: `s = trimmed(iso(v, ${FULL}, '+')) || 'Z'`,
      structured: 'has_day(j, v) AND clock_of(j) = v::time',
    },
  ],
  ['timestamp(3)', any.modernTimestamp, { ...both(units(1e3)), micro: units(1e6), nano: units(1e9) }],
  [
    'timestamptz',
    any.timestamptz,
    {
      classic: `s = trimmed(iso(v::timestamp, ${FULL}, '')) || 'Z'`,
      debezium: `s = iso(v::timestamp, ${FULL}, '+') || 'Z'`,
      structured: 'has_day(j, v::timestamp) AND clock_of(j) = v::time',
    },
  ],
  ['timestamptz(2)', any.timestamptz, { debezium: `s = iso(v::timestamp, '-MM-DD"T"HH24:MI:SS.FF2"Z"', '+')` }],
  [
    'interval',
    any.interval,
    {
      ...both(MICROS),
      string: readsBack('interval'),
      structured: `v::text = (format('P%sY%sM%sDT%sH%sM%sS', j->'years', j->'months', j->'days', j->'hours', j->'minutes',
        (j->>'seconds')::int + (j->>'nanos')::int / 1e9)::interval)::text`,
    },
  ],
  rangeOf('int8range', any.range(any.integer(62), BigInt)),
  rangeOf('numrange', any.range(any.decimal(8, 6), Number)),
  rangeOf('daterange', any.range(any.modernDate, dayOrder)),
  rangeOf('tsrange', distinctDays(any.range(any.modernTimestamp, dayOrder))),
  rangeOf('tstzrange', distinctDays(any.range(any.modernTimestamp, dayOrder))),
  rangeOf('nummultirange', any.multirange(any.range(any.decimal(8, 6), Number))),
  rangeOf('tstzmultirange', any.multirange(distinctDays(any.range(any.modernTimestamp, dayOrder)))),
  shape(
    'point',
    any.point,
    `wkb_of(j) = ST_AsBinary(v::geometry) AND (j->>'x')::float8 = v[0] AND (j->>'y')::float8 = v[1]`,
  ),
  shape('lseg', any.points(2, 2), `${corners} = ARRAY[v[0]::text, v[1]::text]`),
  shape('box', any.points(2, 2), `${corners} @> ARRAY[v[0]::text, v[1]::text] AND cardinality(${corners}) = 5`),
  shape(
    'path',
    any.points(2, 5).map((all) => `[${all}]`),
    'wkb_of(j) = ST_AsBinary(v::geometry)',
  ),
  shape('polygon', any.points(4, 6), `ST_GeomFromWKB(wkb_of(j)) = v::geometry`),
  shape(
    'circle',
    any.circle,
    `circle(ST_GeomFromWKB(wkb_of(j->'center'))::point, (j->>'radius')::float8)::text = v::text`,
  ),
  shape('line', any.line, `format('{%s,%s,%s}', j->'a', j->'b', j->'c')::line::text = v::text`),
  [
    'geometry',
    any.geometry,
    {
      classic: `wkb_of(j) = ST_AsBinary(v, 'XDR') AND (j->>'srid')::int = ST_SRID(v)`,
      debezium: `wkb_of(j) = ST_AsEWKB(v) AND coalesce((j->>'srid')::int, 0) = ST_SRID(v)`,
    },
  ],
  [
    'hstore',
    any.hstore,
    { classic: 'j = hstore_to_jsonb(v)', debezium: 's::jsonb = hstore_to_jsonb(v)', map: 'j = hstore_to_jsonb(v)' },
  ],
  ['text[]', any.array(any.text), SAME_JSON],
  ['int8[]', any.array(any.integer(64)), SAME_JSON],
  ['series', any.array(any.integer(32)), SAME_JSON],
  ['text[][]', any.matrix(any.text), { classic: 'j = to_jsonb(v)' }],
  ['hstore[]', any.array(any.hstore), { classic: 'j = to_jsonb(v)', map: 'j = to_jsonb(v)' }],
  [
    'reading',
    any.record(
      fc.boolean().map(String),
      any.integer(64),
      any.text,
      any.array(any.text),
      any.record(fc.uuid(), fc.constant('infinity')),
    ),
    { ...AS_TEXT, classic: 'j = to_jsonb(v)' },
  ],
];
