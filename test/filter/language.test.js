import { describe, expect, test } from 'vitest';
import { MAX_LENGTH, MAX_NESTING, MAX_OPERATORS } from '../../src/transform/filter/parser.ts';
import { refusal } from '../config/support.js';
import { verdict } from './support.js';

const VALUE = `{"op": "c", "after": {
  "id": 7, "half": 2.5, "name": "Hello world", "ok": true, "none": null, "list": [3, 1, 2], "odd name": 1,
  "big": 9007199254740993, "bigs": [-9223372036854775808], "digits": "\\"9007199254740993", "nan": "NaN", "inf": "Infinity",
  "rows": [{"n": 1}, {"n": 2}], "json": "{\\"a\\":[1,9007199254740993]}", "time": "2024-02-07T15:35:33.000001Z"}}`;

/** Each line must be true and its negation false. `@` stands for `value.after.` */
function holds(lines) {
  const conditions = lines.trim().split(/\n\s*/);
  test.for(conditions)('%s', (line) => {
    const condition = line.replaceAll('@', 'value.after.');
    expect(verdict(condition, VALUE)).toBe(true);
    expect(verdict(`!(${condition})`, VALUE)).toBe(false);
  });
}

describe('as in Expr', () => {
  holds(String.raw`
    value.op == "c" && key.id == 7 && valueSchema.name == 'Envelope' && keySchema == nil
    value["after"]["odd name"] == 1 && value?.after?.id == 7 && value.before?.id == nil
    @list[0] == 3 && @list[-1] == 2 && @list[1:] == [1, 2] && @name[:5] == "Hello"
    0x2a == 42 && 0o17 == 15 && 0b11 == 3 && 1_000 == 1e3 && .5 == 0.5
    "a\tb" == "a\u0009b" && '\'' == "'" && "\x41" == "\101"
    {a: 1, "b c": [2]}["b c"] == [2] && {a: 1} != {a: 2}
    1 + 2 * 3 == 7 && (1 + 2) * 3 == 9 && 10 - 3 - 2 == 5
    7 / 2 == 3.5 && -7 % 3 == -1 && 2 ** 3 ** 2 == 512 && -2 ^ 2 == -4
    @id == 7.0 && @id != "7" && @half >= 2.5 && "a" < "b" && 0 < @id <= 7 && !(0 < @id < 7)
    true or false and false
    not false and not (@id > 7) && (false || @ok)
    @id in [1, 7] && @id not in [1] && @id in 1..7 && @id not in 8..9 && @half not in 1..7
    "none" in value.after && "absent" not in value.after && 1..3 == [1, 2, 3]
    @name contains "o w" && @name startsWith "He" && @name endsWith "ld" && @name not contains "x"
    @name matches "(?i)^hello\\s" && @name not matches "^world" && @name matches "wor"
    (@none ?? 5) == 5 && (@id ?? 5) == 7 && (@absent ?? @none ?? 1) == 1
    (@id > 9 ? "a" : @id > 5 ? "b" : "c") == "b" && (false ?: true)
    (if @id > 9 { "a" } else if @id > 5 { "b" } else { "c" }) == "b"
    (@name | lower() | split(" ")) == ["hello", "world"] /* piped */
    int("42") == 42 && int(-2.7) == -2 && float("1.5") == 1.5 && string(@id) + "!" == "7!"
    [type(1), type(@half), type(""), type(nil), type([]), type({})] == ["int", "float", "string", "nil", "array", "map"]
    len("é𝄞") == 2 && len(@list) == 3 && len({a: 1}) == 1 && upper("é") == "É"
    trim(" a ") == "a" && trim("__a_b_", "_") == "a_b" && trim("__", "_") == ""
    trimPrefix("aab", "a") == "ab" && trimSuffix("abb", "b") == "ab" && hasPrefix("ab", "a") && hasSuffix("ab", "b")
    indexOf(@name, "o") == 4 && lastIndexOf(@name, "o") == 7 && indexOf(@name, "x") == -1
    replace("a.b.c", ".", "$&") == "a$&b$&c" && replace("ab", "", "-") == "-a-b-" && join(["a", "b"], ",") == "a,b"
    abs(-2) == 2 && ceil(1.2) == 2 && floor(-1.2) == -2 && round(-2.5) == -3
    min(3, 1, 2) == 1 && max(@list) == 3 && sum(@list) == 6 && mean(@list) == 2
    bitand(6, 3) == 2 && bitor(6, 3) == 7 && bitxor(6, 3) == 5
    first(@list) == 3 && last(@list) == 2 && get(@list, 9) == nil && keys({a: 1}) == ["a"] && values({a: 1}) == [1]
    all(@list, # > 0) && any(@rows, .n == 2) && none(@list, {# > 3}) && one(@list, # == 1) && count(@list, # > 1) == 2
    filter(@list, # > 1) == [3, 2] && map(@rows, #.n * 2) == [2, 4] && find(@list, # < 3) == 1
    all(@list, any(@rows, .n == 1) && # > 0)
    fromJSON(@json).a[0] == 1 && fromBase64("aGk=") == "hi"
    date(@time) > date("2024-02-07T16:35:33+01:00") && date(@time) < date("2024-02-07") + duration("15h36m")
    @big == 9007199254740993 && @big != 9007199254740992 && @big - 1 == 9007199254740992 && @big % 2 == 1
    @bigs[0] < -9223372036854775807 && len(@digits) == 17 && @big in [9007199254740993]
  `);
});

describe('where Expr would fail or round', () => {
  holds(`
    value.before.id == nil && value.before.id != 2 && @list[9] == nil
    !(@none > 1) && !(@none <= 1) && !(@none contains "a") && !(@none matches "a") && !@none
    @none + 1 == nil && lower(@none) == nil && !any(@none, # > 0) && 1 not in @none
    @inf > 1e308 && !(@nan > 0) && !(@nan <= 0)
    fromJSON(@json).a[1] == @big && @big * @big == 81129638414606699710187514626049
    "é𝄞a"[1:2] == "𝄞" && indexOf("é𝄞a", "a") == 2 && 5 in 1..9007199254740993
  `);
});

describe('nothing of JavaScript can be reached', () => {
  holds(`
    value.constructor == nil && value.__proto__ == nil && "toString" not in value && get(value, "valueOf") == nil
    {__proto__: {a: 1}}.a == nil && fromJSON('{"__proto__":{"a":1}}').a == nil
  `);
});

test.for([
  ['', ' is empty'],
  ['value.op = "c"', ', column 10: write == to compare'],
  ['value.op === "c"', ', column 12: write == to compare'],
  ['value.op == "c', ', column 13: this text has no closing quote'],
  ['value.op == “c”', ', column 13: write plain quotes'],
  ['value.op == c', ', column 13: c is unknown'],
  ['value.op == null', ', column 13: null is unknown; write nil'],
  ['true &&\n  (value.a', ', line 2, column 11: expected ")", found the end'],
  ['value.a AND value.b', ', column 9: expected an operator'],
  ['process.exit(1)', ', column 9: methods are not supported'],
  ['eval("1")', ', column 1: the function eval is not supported'],
  ['lowr(value.op) == "c"', ', column 1: the function lowr is not supported; the nearest is lower'],
  ['len(1, 2) > 0', ', column 1: len is given 2 arguments and takes at most 1'],
  ['now() > 0', ', column 1: now() is not supported'],
  ['let a = 1; a > 0', ', column 1: "let" is not supported'],
  ['# > 1', ', column 1: # and .name belong in a predicate'],
  ['value.op matches "(?=a)"', ', column 18: the pattern is not valid RE2'],
  ['value.op matches "\\d"', ', column 19: \\d is not an escape'],
  ['value.a > date("2024-02-30")', ', column 11: expected a time'],
  [`'value.op == "c"'`, ', column 1: it must give true or false'],
  ['value.a + 1', ', column 1: it must give true or false'],
])('%j fails at start with its position', async ([condition, problem]) => {
  expect((await refusal(() => verdict(condition))).text).toContain(`sink.filters.mine.condition${problem}`);
});

test.for(
  Object.entries({
    'longer than': `true${' '.repeat(MAX_LENGTH)}`,
    'nested more than': `${'('.repeat(MAX_NESTING)}true${')'.repeat(MAX_NESTING)}`,
    operators: `true${' || true'.repeat(MAX_OPERATORS + 1)}`,
    steps: `value.a in [${'1..900000, '.repeat(900)}]`,
    'inserts more than': `value.a == ${'replace('.repeat(40)}"a"${', "a", "aaaaaaaaaa")'.repeat(40)}`,
  }),
)('a condition past a limit is refused: %s', async ([problem, condition]) => {
  expect((await refusal(() => verdict(condition))).text).toContain(problem);
});

test('a condition at the limits runs', () => {
  expect(verdict(`value.a${' || value.a'.repeat(MAX_OPERATORS / 2 - 1)}`, '{"a":false}')).toBe(false);
  expect(verdict(`${'!'.repeat(MAX_NESTING - 1)}value.a`, '{"a":true}')).toBe(false);
  expect(verdict(`value.a in [${Array.from({ length: 5000 }, (_, i) => i)}]`, '{"a":5000}')).toBe(false);
});

test('a pattern that would backtrack for ever is answered', () => {
  expect(verdict('value.a matches "^(a+)+$"', JSON.stringify({ a: `${'a'.repeat(5000)}b` }))).toBe(false);
});
