import pg from 'pg';

export const EXTENSIONS = ['hstore', 'ltree', 'citext', 'postgis', 'vector'];

export const USER_TYPES = `
  CREATE TYPE mood AS ENUM ('sad', 'ok', 'so, so');
  CREATE TYPE stamp AS (id uuid, at timestamptz);
  CREATE TYPE reading AS (ok bool, n int8, note text, tags text[], inner_stamp stamp);
  CREATE DOMAIN label AS text;
  CREATE DOMAIN price AS numeric(8, 2);
  CREATE DOMAIN series AS int4[];`;

const UUID = 'f6df43de-36ff-40a5-9d81-caf6a79eb3f8';
const MOMENTS = ['2023-01-01 12:00:12.054321', '2027-03-01 15:01:12', '1969-12-31 23:59:59.9995', '1900-01-01 00:00'];
const FAR_MOMENTS = ['12345-06-07 08:09:10.11', '0044-03-15 12:00 BC', 'infinity', '-infinity'];
const SPECIALS = ['NaN', 'Infinity', '-Infinity'];

/** Input literals by type. The first of each is ordinary, and is also what its array holds. */
export const SCALARS = {
  bool: ['true', 'false'],
  int2: ['42', '-32768'],
  int4: ['42', '-2147483648'],
  int8: ['9223372036854775807', '-9223372036854775808', '0'],
  oid: ['123', '4294967295'],
  xid: ['123'],
  cid: ['123'],
  float4: ['13.1', '1', '1e-10', '3.4e38', ...SPECIALS],
  float8: ['13.1', '1', '-0', '1e21', '5e-324', '0.30000000000000004', ...SPECIALS],
  numeric: [
    '12.1',
    '1.50',
    '100',
    '0',
    '0.000',
    '-0.00000012',
    '123456789012345678901234567890.123456789',
    ...SPECIALS,
  ],
  'numeric(10,2)': ['123.45', '-1', '1.28', '-1.28', '0', 'NaN'],
  'numeric(30)': ['123456789012345678901234567890', '-129'],
  'numeric(5,-2)': ['12300'],
  money: ['1234.11', '-0.5'],
  text: ['plain', '', 'quote " slash \\ tab \t line \n <&> é 🐯', 'NULL'],
  'varchar(10)': ['abc'],
  'char(3)': ['F'],
  name: ['a name'],
  '"char"': ['F'],
  citext: ['MiXed'],
  xml: ['<a b="c">d</a>'],
  bytea: ['\\xdeadbeef', '\\x', '\\xfbff'],
  'bit(1)': ['1', '0'],
  'bit(5)': ['10101', '00000'],
  'bit(17)': ['10000000100000001', '00000000010000000'],
  varbit: ['101', '1', '', '0000000011'],
  'varbit(12)': ['110000000011'],
  date: [
    '2023-01-01',
    '1900-01-01',
    '2400-02-29',
    '1500-01-01',
    '0044-03-15 BC',
    '12345-06-07',
    'infinity',
    '-infinity',
  ],
  time: ['14:00:14.054', '00:00', '23:59:59.999999', '24:00'],
  'time(3)': ['13:51:30.123'],
  'time(0)': ['13:51:30'],
  timetz: ['12:00:12.054321-07:30', '13:51:30.12+02', '13:51+00', '23:00-05', '01:00+05:45'],
  'timetz(2)': ['13:51:30.1+02'],
  timestamp: [...MOMENTS, '1500-01-01 00:00', ...FAR_MOMENTS],
  'timestamp(3)': ['2024-01-15 10:30:00.123', '1969-12-31 23:59:59.999', 'infinity', '-infinity'],
  'timestamp(0)': ['2024-01-15 10:30'],
  timestamptz: [...MOMENTS, '2016-11-04 13:51:30.12+02', '1500-01-01 00:00', ...FAR_MOMENTS],
  'timestamptz(3)': ['2024-01-15 10:30:00.1', '2024-01-15 10:30'],
  'timestamptz(0)': ['2024-01-15 10:30'],
  interval: [
    '12h',
    '6d',
    '2mon',
    'P1Y2M3DT4H5M6.78S',
    '-1 year -2 mons +3 days -04:05:06.000007',
    '0',
    '1000h',
    '-0.5s',
    'infinity',
  ],
  uuid: [UUID],
  json: ['{"foo": "bar"}', '{ "b" : [1.50, {"z": null, "y": true}], "a": "<\\u00e9\\/\\n>" }', '[1, 2]', '"s"', 'null'],
  jsonb: ['{"foo": "bar"}', '{"long": 1, "z": {"é": 0.5, "b": []}}', '{"id": 9007199254740993}', '7'],
  inet: ['127.0.0.1', '::1', '10.1.2.3/8'],
  cidr: ['10.0.0.0/24', '2001:db8::/32'],
  macaddr: ['08:00:2B:01:02:03'],
  macaddr8: ['08:00:2b:01:02:03:04:05'],
  int4range: ['(10,20)', '(,20)', '[11,)', 'empty'],
  int8range: ['[1,9223372036854775807)'],
  numrange: ['(10.1,200000.2]', '[0.00001,1500000.50)', '(,)'],
  daterange: ['(2022-01-01,2023-01-01)', '[2022-01-01,infinity)'],
  tsrange: ['(1984-01-01,1984-01-24 12:00:00.5)'],
  tstzrange: ['(2022-01-01 12:00:12.054321+07,2023-01-01 12:00+00]', '[2022-01-01,)', 'empty'],
  int4multirange: ['{[1,3),[5,7)}', '{}'],
  tstzmultirange: ['{[2022-01-01,2022-02-01),[2023-01-01,)}'],
  point: ['(10,20)', '(1e20,-1.5e-7)'],
  lseg: ['[(1,2),(2,1)]'],
  box: ['(10,20),(30,40)'],
  path: ['[(0,0),(100,100)]', '((0,0),(1,1),(2,0))'],
  polygon: ['((0,0),(1,1),(2,0))', '((0,0),(1,1),(2,0),(0,0))'],
  line: ['{0,-1,0}'],
  circle: ['<(4,20),30>'],
  ltree: ['foo.bar'],
  hstore: ['1=>value, key2=>foo', 'a=>NULL, "q\\"\\\\"=>"=>, "', '', '__proto__=>x'],
  geometry: [
    'POINT(-10 -20)',
    'SRID=3857;LINESTRING(0 0,1 1)',
    'POLYGON Z((0 0 1,1 1 1,2 0 1,0 0 1))',
    'SRID=4326;GEOMETRYCOLLECTION(POINT(1 2),MULTILINESTRING((0 0,1 1)))',
  ],
  geography: ['POINT(-10 -20)'],
  'vector(3)': ['[1,-2.5,0.1]', '[1e-07,0,3.4e38]'],
  'halfvec(2)': ['[0.5,0.1]'],
  'sparsevec(5)': ['{1:0.5,3:-2}/5', '{}/5'],
  tsvector: ['a fat cat'],
  pg_lsn: ['16/B374D848'],
  mood: ['ok', 'so, so'],
  stamp: [`(${UUID},2023-01-01 00:00+00)`],
  reading: [`(t,9007199254740993,"a ""b"", c","{x,NULL}","(${UUID},)")`, '(,,"",,)'],
  label: ['text'],
  price: ['19.90'],
  series: ['{1,2,3}'],
};

const DELIMITERS = { box: ';', geometry: ':', geography: ':' };

const quoted = (literal) => `"${literal.replace(/["\\]/g, '\\$&')}"`;

/** Forms of arrays that only need trying with one or two element types. */
const MORE_ARRAYS = {
  'int4[]': ['{}', '{1,NULL}', '{{1,2},{3,4}}', '[0:1]={5,6}'],
  'text[]': ['{"",NULL,"NULL","a,b","{}","\\\\\\""}'],
  'uuid[]': [`{NULL,${UUID}}`],
  'float8[]': ['{NaN,1}'],
  'numeric[]': ['{NaN,1}'],
  'mood[]': ['{NULL,ok}'],
};

/** Every type and its array, each with the name of a table of its own, so that a failure stays with its type. */
export const TYPES = Object.entries(SCALARS)
  .flatMap(([type, literals]) => {
    const pair = [literals[0], literals[0]].map(quoted).join(DELIMITERS[type] ?? ',');
    return [
      { type, literals },
      { type: `${type}[]`, literals: [`{${pair}}`, ...(MORE_ARRAYS[`${type}[]`] ?? [])] },
    ];
  })
  .map(({ type, literals }) => ({
    type,
    literals: [...literals, null],
    table: `t_${type.replace('[]', '_array').replace('"char"', 'byte').replace(/\W+/g, '_')}`,
  }));

export const createTypeTables = (types) =>
  types.map(({ table, type }) => `CREATE TABLE ${table} (id int4 PRIMARY KEY, v ${type});`).join('\n');

const sqlOf = (literal = null) => (literal === null ? 'NULL' : pg.escapeLiteral(literal));

/** A row's id is the index of its literal. A type may name literals that it `skips`. */
export const fillTypeTables = (types) =>
  types
    .map(({ table, literals, skips }) => {
      const rows = literals.flatMap((literal, id) => (skips?.(literal) ? [] : `(${id}, ${sqlOf(literal)})`));
      return `INSERT INTO ${table} VALUES ${rows.join(', ')};`;
    })
    .join('\n');

/** The same values in one table with a column for each type, which is much quicker to copy or to register. */
export const CREATE_WIDE = `CREATE TABLE wide (id int4 PRIMARY KEY, ${TYPES.map(({ table, type }) => `${table} ${type}`)});`;

export const WIDE_ROW_COUNT = Math.max(...TYPES.map(({ literals }) => literals.length));

const wideRow = (_, id) => `(${id}, ${TYPES.map(({ literals }) => sqlOf(literals[id]))})`;

export const FILL_WIDE = `INSERT INTO wide VALUES ${Array.from({ length: WIDE_ROW_COUNT }, wideRow)};`;
