/** Each is a row of the table in docs/types.md. */

export const CLOCKS_AND_VERSIONS = /^value\.payload\.(ts_ms|source\.(ts_ms|version))$/;

/** The classic tool does not start, or crashes, on a table with one of these. */
export const UNSUPPORTED_TYPES =
  /^(money|citext|\w*vector|\w+vec|pg_lsn|reading|\w+multirange|price)|^(label|series)\[]$/;

/** It drops the event of such a value. */
export const isDropped = (type, literal) =>
  literal !== null &&
  ((type !== 'interval' && /NaN|infinity/i.test(literal)) ||
    (/^jsonb?$/.test(type) && !/^(\{|null)/.test(literal)) ||
    (type === 'tstzrange' && literal === 'empty') ||
    (/^(uuid|mood)\[]$/.test(type) && literal.includes('NULL')));

const VALUE = /^value\.payload\.after\.v\b/;
const sameDouble = (ours, theirs) => Number(String(ours).replace('#', '')) === theirs;

export const CLASSIC_DIFFERENCES = {
  'a numeric keeps its digits': ({ table, ours, theirs }) => table.includes('numeric') && sameDouble(ours, theirs),
  'a number in JSON keeps its digits': ({ literal, ours }) =>
    literal?.includes('9007199254740993') && ours === '{"id":9007199254740993}',
  'JSON null is not SQL NULL': ({ type, ours }) => type === 'json' && ours === 'null',
  'a far date is not clamped': ({ type, theirs }) => type === 'date' && Math.abs(theirs) === 106_751,
  'a timetz wraps at midnight': ({ type, theirs }) => type === 'timetz' && /^(28|-4):/.test(theirs),
  'an infinite interval is the largest integer': ({ literal, ours }) =>
    literal === 'infinity' && ours === '#9223372036854775807',
  'an empty range is `empty`': ({ literal, ours }) => literal === 'empty' && ours === 'empty',
  'a nested array keeps its shape': ({ literal, path }) => literal === '{{1,2},{3,4}}' && VALUE.test(path),
  'a domain is sent as its base type': ({ type, path }) => type === 'series' && /\.v\b/.test(path),
  'an unchanged TOAST value comes from the old row': ({ table, path, theirs }) =>
    table.endsWith('_full') && path === 'value.payload.after.note' && theirs === undefined,
  'a snapshot row names its database, and has the position of its copy': ({ event, path }) =>
    event.value.payload.op === 'r' && /\.source\.(name|db|lsn)$/.test(path),
  'the first rows of a chunk are streamed, and have their own position': ({ table, event, path }) =>
    table.startsWith('hyper') && event.value.payload.op === 'c' && path.endsWith('.source.lsn'),
};
