import { createHmac } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { UNCHANGED } from '../../src/change/tuple.ts';
import { builtIn, change, failureOf, formatOf, insert, remove, tableOf, update } from './support/direct.js';

const COLUMNS = {
  span_id: 'int8!',
  trace_id: 'text!',
  email: { type: builtIn('text'), nullable: false, defaultExpression: "'secret-default'::text" },
  grade: { type: { ...builtIn('grade'), kind: 'enum', labels: ['secret-label'] } },
  card: 'int8',
};
const spans = tableOf('spans', COLUMNS, { primaryKey: ['span_id', 'trace_id'], fullIdentity: true });
const ROW = ['1', 't1', 'secret@example.org', 'secret-label', '4111111111111111'];
const hmac = (text) => createHmac('sha256', 'pepper').update(text).digest('hex');
const HIDING = { exclude: ['email'], mask: ['grade'], hash: ['card'], salt: 'pepper' };

describe.each(['classic', 'debezium'])('in the %s format', (name) => {
  const withRules = (rules, more) => {
    const scoped = Object.entries(rules).map(([rule, keys]) => [rule, { tables: { includes: ['public.*'] }, ...keys }]);
    return formatOf({ format: name, rules: Object.fromEntries(scoped), ...more });
  };
  const refusal = async (rules, ...tables) => {
    const format = await withRules(rules);
    return failureOf(() => format.validate(tables)).message;
  };

  test('the key has the chosen columns, in their order', async () => {
    const format = await withRules({ a: { key: ['trace_id', 'card'] } });
    expect(format.messages(insert(spans, ROW))[0].key).toBe('{"trace_id":"t1","card":4111111111111111}');
  });

  test('columns are left out, masked and hashed, and NULL stays null', async () => {
    const format = await withRules({ a: HIDING });
    const [full, empty] = format.events(insert(spans, ROW), insert(spans, ['2', 't2', 'x', null, null]));
    expect(full.value.after).toEqual({ span_id: 1, trace_id: 't1', grade: '********', card: hmac(ROW[4]) });
    expect(empty.value.after).toEqual({ span_id: 2, trace_id: 't2', grade: null, card: null });
  });

  test('a hidden value shows in no key, schema, old row or header', async () => {
    const format = await withRules({ a: { ...HIDING, key: ['card'] } }, { schemas: true, tombstone: true });
    const moved = ROW.with(4, '4111000000000000');
    const sent = JSON.stringify(format.messages(insert(spans, ROW), update(spans, ROW, moved), remove(spans, moved)));
    expect(sent).toContain(hmac(moved[4]));
    expect(sent).not.toMatch(/secret|4111|email|pepper/);
  });

  test('a hidden value does not show in a dead letter or its error', async () => {
    const format = await withRules({ a: { ...HIDING, key: ['card'] } });
    const failure = failureOf(() => format.messages(update(spans, ROW, ROW.with(4, UNCHANGED))));
    const shown = { span_id: '1', trace_id: 't1', grade: '********' };
    expect(JSON.parse(failure.salvage)).toEqual({
      table: 'public.spans',
      op: 'update',
      before: { ...shown, card: hmac(ROW[4]) },
      after: shown,
    });
    expect(failure.message + failure.remedy).not.toMatch(/secret|4111/);
  });

  test('a dropped chunk does not tell the range of a hidden column', async () => {
    const range = { column: 'card', start: '4111', end: '4112' };
    const dropped = change('chunk_dropped', { table: spans, chunk: { schema: 's', name: 'c' }, range });
    expect((await withRules({})).events(dropped)[0].value.chunk.range).toEqual(range);
    expect((await withRules({ a: HIDING })).events(dropped)[0].value.chunk.range).toBeNull();
  });

  test('filters see the hidden value, not the real one', async () => {
    const format = await withRules({ a: HIDING }, { filters: { f: { condition: 'value.after.grade == "********"' } } });
    expect(format.events(insert(spans, ROW), insert(spans, ROW.with(3, null)))).toHaveLength(1);
  });

  test('of overlapping rules, the one that hides most wins', async () => {
    const format = await withRules({
      a: { hash: ['email', 'card'], salt: 's' },
      b: { mask: ['card'], exclude: ['email'] },
    });
    const { after } = format.events(insert(spans, ROW))[0].value;
    expect([after.email, after.card]).toEqual([undefined, '********']);
  });

  test.each([
    [{ a: { exclude: ['trace_id'] } }, '"trace_id" of public.spans is left out or masked, but is part of the key'],
    [{ a: { key: ['card'] }, b: { mask: ['card'] } }, '"card" of public.spans is left out or masked'],
    [{ a: { mask: ['Email'] } }, 'sink.rules.a.mask names the column "Email", which public.spans lacks'],
    [{ a: { key: ['nothing'], strict: false } }, 'sink.rules.a.key names the column "nothing"'],
    [{ a: { key: ['card'] }, b: { key: ['email'] } }, 'sink.rules.a and sink.rules.b each set the key'],
  ])('%j is refused for the table', async (rules, message) => {
    expect(await refusal(rules, spans)).toContain(message);
  });

  test.each([
    [{ hash: ['card'] }, 'hashes columns without a salt'],
    [{ tables: { includes: [] } }, 'applies to no table'],
    [{ key: ['a', 'a'] }, 'names a key column twice'],
    [{ topic: '{prefix}.{name}' }, 'unknown placeholder {name}'],
  ])('%j is refused at once', async (rule, message) => {
    await expect(withRules({ a: rule })).rejects.toThrow(message);
  });

  test('renaming a hidden column stops the stream, unless the rule is not strict', async () => {
    const renamed = tableOf('spans', { span_id: 'int8!', mail: 'text' });
    const [strict, lax] = await Promise.all(
      [true, false].map((is) => withRules({ a: { mask: ['email'], strict: is } })),
    );
    expect(() => strict.events(insert(renamed, ['1', 'x']))).toThrow('which public.spans lacks');
    expect(lax.events(insert(renamed, ['1', 'x']))[0].value.after.mail).toBe('x');
  });

  test('a key outside the replica identity is warned of, and its delete is not sent under a made-up key', async () => {
    const format = await withRules({ a: { key: ['card'] }, b: { tables: { includes: ['other.*'] } } });
    format.validate([spans]);
    expect(format.warnings).toEqual(['sink.rules.b matches none of the streamed tables']);
    const partial = { ...spans, fullIdentity: false };
    format.validate([partial]);
    expect(format.warnings[1]).toContain('"card" of public.spans is not in its replica identity');
    const failure = failureOf(() => format.messages(remove(partial, ['1', 't1', null, null, null])));
    expect(failure).toMatchObject({
      name: 'UnencodableError',
      remedy: expect.stringContaining('REPLICA IDENTITY FULL'),
    });
  });

  test('a template names the topic, and one without {table} is shared on purpose', async () => {
    const tables = ['{schema}', 'b'].map((table) => tableOf(table, { n: 'int4' }));
    const topics = async (topic) => {
      const format = await withRules({ a: { topic } });
      format.validate(tables);
      return format.events(...tables.map((table) => insert(table, ['1']))).map((event) => event.topic);
    };
    expect(await topics('cdc-{table}-{schema}')).toEqual(['cdc-_schema_-public', 'cdc-b-public']);
    expect(await topics('{prefix}.all')).toEqual(['p.all', 'p.all']);
  });

  test.each([
    ['a b', 'a$b'],
    ['a.b', 'a_b'],
  ])('the tables "%s" and "%s" collide, also when the second appears later', async (...names) => {
    const tables = names.map((table) => tableOf(table, { n: 'int4' }));
    expect(await refusal({}, ...tables)).toContain(`public.${names[1]} and public.${names[0]} collide in the topic`);
    const format = await withRules({});
    format.validate([tables[0]]);
    expect(() => format.events(insert(tables[1], ['1']))).toThrow('collide in the topic');
  });

  test('no table may take a topic that is kept for other events', async () => {
    expect(await refusal({ a: { topic: '{prefix}.message' } }, spans)).toContain('and logical messages collide');
  });

  test('a NATS subject has no wildcard and no space', async () => {
    const format = await withRules({}, { type: 'nats' });
    const events = format.events(...['*', 'a b'].map((table) => insert(tableOf(table, { n: 'int4' }), ['1'])));
    expect(events.map(({ topic }) => topic)).toEqual(['p.public._', 'p.public.a_b']);
  });
});
