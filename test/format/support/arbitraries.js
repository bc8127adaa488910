import fc from 'fast-check';

/** Generators of the text that PostgreSQL takes as input for each type. */

const pad = (value, width) => String(value).padStart(width, '0');
const between = (min, max) => fc.integer({ min, max });
const joined = (separator, ...parts) => fc.tuple(...parts).map((values) => values.join(separator));
const digits = (min, max) => fc.string({ unit: fc.constantFrom(...'0012345678990'), minLength: min, maxLength: max });
const escaped = (value) => `"${value.replace(/["\\]/g, '\\$&')}"`;

export const integer = (bits) => fc.bigInt(-(2n ** BigInt(bits - 1)), 2n ** BigInt(bits - 1) - 1n).map(String);
export const float4 = fc.float().map(String);
export const float8 = fc.double().map(String);
export const decimal = (whole, part) =>
  joined('', fc.constantFrom('', '-'), joined('.', digits(1, whole), digits(0, part)));
export const bits = (min, max) => fc.string({ unit: fc.constantFrom('0', '1'), minLength: min, maxLength: max });
export const bytea = fc.uint8Array().map((bytes) => `\\x${Buffer.from(bytes).toString('hex')}`);

const AWKWARD = fc.constantFrom(...'"\\\',{}()[]=>< \t\n\u0001\u2028é🐯', 'NULL');
export const text = fc
  .string({ unit: fc.oneof(AWKWARD, fc.string({ unit: 'binary', minLength: 1, maxLength: 1 })) })
  .map((value) => value.replaceAll('\0', ''));

const day = (years) =>
  fc
    .tuple(years, between(1, 12), between(1, 31))
    .filter(([year, month, date]) => new Date(Date.UTC(2000 + (year % 400), month - 1, date)).getUTCDate() === date)
    .map(([year, month, date]) => `${pad(year, 4)}-${pad(month, 2)}-${pad(date, 2)}`);

const withEra = (make) =>
  fc.oneof(
    make(between(1900, 2100)),
    make(between(1, 290_000)),
    make(between(1, 4712))
      .filter((value) => !value.includes('-02-29'))
      .map((value) => `${value} BC`),
  );

export const time = joined('.', joined(':', between(0, 23), between(0, 59), between(0, 59)), digits(1, 6));
const zone = joined(
  '',
  fc.constantFrom('+', '-'),
  joined(':', between(0, 14), fc.constantFrom('00', '30', '45', '17:09')),
);
export const timetz = joined('', time, zone);
export const date = withEra(day);
export const timestamp = withEra((years) => joined(' ', day(years), time));
export const timestamptz = withEra((years) => joined(' ', day(years), timetz));
export const modernDate = day(between(1678, 2261));
export const modernTimestamp = joined(' ', modernDate, time);

const sometimes = (value) => fc.oneof(fc.constant(0), value);
export const interval = fc
  .tuple(sometimes(between(-9999, 9999)), sometimes(between(-99_999, 99_999)), sometimes(decimal(9, 6)))
  .map(([months, days, seconds]) => `${months} months ${days} days ${seconds} seconds`);

const document = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    text,
    fc.double({ noNaN: true, noDefaultInfinity: true }),
    tie('object'),
    tie('list'),
  ),
  object: fc.dictionary(text, tie('value'), { maxKeys: 4 }),
  list: fc.array(fc.oneof(tie('value'), fc.boolean(), fc.constant(null)), { maxLength: 3 }),
})).value;
export const json = fc.tuple(document, between(0, 2)).map(([value, indent]) => JSON.stringify(value, null, indent));

export const inet = fc.oneof(fc.ipV4(), fc.ipV6(), joined('/', fc.ipV4(), between(0, 32)));
export const macaddr = (length) =>
  fc.uint8Array({ minLength: length, maxLength: length }).map((bytes) => Buffer.from(bytes).toString('hex'));
export const ltree = fc.array(fc.stringMatching(/^\w{1,5}$/), { maxLength: 4 }).map((labels) => labels.join('.'));

const orNull = (value) => fc.option(value.map(escaped), { nil: 'NULL' });
export const array = (element, size) => fc.array(orNull(element), size).map((items) => `{${items}}`);
export const matrix = (element) =>
  fc.array(array(element, { minLength: 2, maxLength: 2 }), { minLength: 1 }).map((rows) => `{${rows}}`);
export const hstore = fc.array(joined('=>', text.map(escaped), orNull(text))).map(String);
export const record = (...members) =>
  fc.tuple(...members.map((member) => fc.option(member.map(escaped), { nil: '' }))).map((values) => `(${values})`);

/** `order` maps a bound to something that sorts as it does. */
export const range = (bound, order) =>
  fc
    .tuple(fc.constantFrom('[', '('), bound, bound, fc.constantFrom(']', ')'), between(0, 7))
    .map(([open, one, other, close, blank]) => {
      const [lower, upper] = order(one) <= order(other) ? [one, other] : [other, one];
      return `${open}${blank === 0 ? '' : lower},${blank === 1 ? '' : upper}${close}`;
    });
export const multirange = (ranges) => fc.array(ranges, { maxLength: 3 }).map((items) => `{${items}}`);

const coordinate = fc.double({ min: -1e100, max: 1e100, noNaN: true }).map((value) => value + 0);
export const point = joined(',', coordinate, coordinate).map((pair) => `(${pair})`);
export const points = (minLength, maxLength) => fc.array(point, { minLength, maxLength }).map(String);
export const circle = joined(',', point, coordinate.map(Math.abs)).map((parts) => `<${parts}>`);
export const line = joined(',', coordinate, between(1, 99), coordinate).map((parts) => `{${parts}}`);

const shapes = (suffix, axes) => {
  const position = joined(' ', ...Array(axes).fill(coordinate));
  const path = fc.array(position, { minLength: 3, maxLength: 5 });
  const simple = fc.oneof(
    position.map((at) => `POINT ${suffix} (${at})`),
    path.map((all) => `LINESTRING ${suffix} (${all})`),
    path.map((all) => `MULTIPOINT ${suffix} (${all})`),
    path.map((all) => `MULTIPOLYGON ${suffix} (((${all},${all[0]})))`),
  );
  return fc.oneof(
    simple,
    fc.array(simple, { minLength: 1, maxLength: 3 }).map((all) => `GEOMETRYCOLLECTION ${suffix} (${all})`),
  );
};
export const geometry = joined(
  '',
  fc.constantFrom('', 'SRID=4326;', 'SRID=3857;'),
  fc.oneof(shapes('', 2), shapes('Z', 3), shapes('M', 3), shapes('ZM', 4)),
);
