/** Each is a row of the table in docs/debezium.md. They are tests of one place at which two events differ. */

export const CLOCKS_AND_VERSIONS = /^value\.payload\.(ts_[mun]s|source\.version)$/;

const UNMAPPED =
  /^(xid|cid|pg_lsn|\w+multirange|stamp|reading)|^(money|name|xml|varbit.*|interval|point|label|price|series)\[]$/;
const NULLED = /^(name|((bit|sparsevec)\(\d+\)|lseg|box|path|polygon|line|circle)\[])$/;
const VALUE = /^value\.payload\.after\.v\b/;
const VALUE_SCHEMA = /^value\.schema\.fields\.(before|after)\.fields\.v\b/;
const LOOSENED = /^value\.schema\.fields\.(before|after)\.fields\.\w+\.optional$/;

const aboutValue = (path) => VALUE.test(path) || VALUE_SCHEMA.test(path);
const sourceOf = (event) => event.value.payload.source;
const idIn = (text) => text.split(':')[0];

export const DEBEZIUM_DIFFERENCES = {
  'a type that Debezium leaves out is sent': ({ type, path, theirs }) =>
    UNMAPPED.test(type) && aboutValue(path) && theirs === undefined,
  'a type that Debezium always sends as null is sent': ({ type, path }) => NULLED.test(type) && aboutValue(path),
  'a value that its type cannot hold is kept in `unconverted`': ({ path, ours, event }) =>
    event.value?.payload.unconverted &&
    (path.endsWith('.unconverted') || (LOOSENED.test(path) && ours) || (VALUE.test(path) && ours === null)),
  'any array may hold NULL': ({ type, literal, path, theirs }) =>
    /^(mood|\w*vec(tor)?(\(\d\))?)\[]$/.test(type) &&
    (path.endsWith('.items.optional') || (literal?.includes('NULL') && theirs === null)),
  'NaN in a numeric array is kept where the mode can hold it': ({ type, literal, theirs }) =>
    type === 'numeric[]' && literal?.includes('NaN') && theirs === null,
  'a negative scale is read as one': ({ type, path }) => type?.startsWith('numeric(5,-2)') && aboutValue(path),
  'an infinite interval is not zero': ({ type, literal, theirs }) =>
    type === 'interval' && literal === 'infinity' && theirs === 0,
  'the time 24:00 is kept': ({ type, literal, theirs }) => type === 'time' && literal === '24:00' && theirs === null,
  'unchanged bytes have the placeholder in every binary mode': ({ table, path, theirs }) =>
    table.startsWith('toast_bytea') && VALUE.test(path) && theirs === null,
  'a NULL is not shown as the default': ({ table, theirs }) => table === 'null_default' && theirs === 7,
  'an old row has no invented values': ({ table, event, path, ours }) =>
    table === 'required' && event.value.payload.op === 'd' && (LOOSENED.test(path) || ours === null),
  'a transaction has one id': ({ path, ours, theirs }) =>
    /^(key\.payload|value\.payload|value\.payload\.transaction)\.id$/.test(path) && idIn(ours) === idIn(theirs),
  'messages are counted under one name': ({ path, ours }) => path.endsWith('.data_collection') && ours === 'message',
  '`sequence` starts with the last commit that was streamed': ({ path, ours, theirs }) =>
    path.endsWith('.source.sequence') && JSON.parse(ours)[1] === JSON.parse(theirs)[1],
  'outside a transaction, time and position are those of the reading': ({ path, event }) =>
    /\.source\.(ts_[mun]s|txId|lsn|sequence)$/.test(path) && sourceOf(event).txId === null,
};

export const FLAT_CLOCKS_AND_VERSIONS = /^value\.payload\.__(ts_[mun]s|version)$/;

/** Those above, as they show in a flat row. */
export const FLAT_DIFFERENCES = {
  'a value that its type cannot hold is kept in `__unconverted`': ({ path, ours, event }) =>
    event.value?.payload?.__unconverted &&
    (path.endsWith('.__unconverted') || (path.endsWith('.optional') && ours) || (path.endsWith('.v') && ours === null)),
  'a NULL is not shown as the default': DEBEZIUM_DIFFERENCES['a NULL is not shown as the default'],
  'a transaction has one id': ({ path, ours, theirs }) => path.endsWith('.__id') && idIn(ours) === idIn(theirs),
  '`sequence` starts with the last commit that was streamed': ({ path, ours, theirs }) =>
    path.endsWith('.__sequence') && JSON.parse(ours)[1] === JSON.parse(theirs)[1],
  'outside a transaction, time and position are those of the reading': ({ path, event }) =>
    /\.__(source_ts_[mun]s|txId|lsn|sequence)$/.test(path) && event.value.payload.__op === 'r',
};
