import { describe, expect, test } from 'vitest';
import { change, formatOf, tableOf } from './support/direct.js';

const table = tableOf('m', { time: 'timestamptz!', secret: 'text' }, { primaryKey: ['time'] });
const day = (n) => ({ column: 'time', start: `2025-01-0${n}T00:00:00Z`, end: `2025-01-0${n + 1}T00:00:00Z` });
const resync = (more) => change('resync', { table, range: day(1), before: 0x1_0000_00abn, transaction: null, ...more });

describe.each(['debezium', 'flat', 'classic'])('in the %s format', (format) => {
  test.each([true, false])('a resync has its own topic, with schemas = %s', async (schemas) => {
    const [{ topic, id, key, value }, ...others] = (await formatOf({ format, schemas })).events(resync());
    const payload = (part) => (schemas ? part.payload : (part.payload ?? part));
    expect([topic, id, others]).toEqual(['p.resync', 'e1', []]);
    expect(payload(key)).toEqual({ schema: 'public', table: 'm', range: day(1) });
    expect(payload(value)).toMatchObject({
      op: 'resync',
      resync: { range: day(1), before: '00000001000000AB' },
      source: { schema: 'public', table: 'm' },
    });
    for (const part of schemas ? [key, value] : []) {
      expect(part.schema.fields.map(({ field }) => field)).toEqual(Object.keys(part.payload));
    }
  });

  test('compaction keeps the last resync of each range', async () => {
    const { messages } = await formatOf({ format });
    const keys = messages(resync(), resync({ before: 1n }), resync({ range: day(2) }), resync({ range: null }));
    expect(keys.map(({ key }) => keys.findIndex((other) => other.key === key))).toEqual([0, 0, 2, 3]);
  });

  test('a filter does not drop a resync', async () => {
    const { messages } = await formatOf({ format, filters: { none: { condition: 'false' } } });
    expect(messages(resync())).toHaveLength(1);
  });

  test('a table that is gone gets a resync, whatever columns its rules name', async () => {
    const rules = { m: { tables: { includes: ['public.m'] }, key: ['time'], mask: ['secret'] } };
    const { messages } = await formatOf({ format, rules });
    const [{ value }] = messages(resync({ table: tableOf('m', {}), range: null }));
    expect(value).toContain('"resync":{"range":null,');
  });
});
