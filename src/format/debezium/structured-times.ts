import { civilDate, clockSeconds, fraction, infinitySign, intervalParts, zoneSeconds } from '../text/temporal.ts';
import type { ConnectCodec } from './modes.ts';
import { optional, type Primitive, primitive, semantic, structOf } from './schema.ts';

/** The `structured` time mode, in which a value is a struct of its components. */

type Components = Record<string, string | number>;

const DATE = { year: 'int32', month: 'int8', day: 'int8' } as const;
const CLOCK = { hour: 'int8', minute: 'int8', second: 'int8', nanos: 'int32' } as const;
const OFFSET = { offsetSeconds: 'int32' } as const;
const SPECIAL = { specialValue: 'string' } as const;
const PRECISION = { precision: 'int32' } as const;
const DURATION = { years: 'int32', months: 'int32', days: 'int32', hours: 'int32', minutes: 'int32' } as const;

function structured(name: string, types: Record<string, Primitive>, read: (text: string) => Components) {
  const fields = Object.entries(types).map(([field, type]) => ({ ...optional(primitive(type)), field }));
  const readFinite = (text: string): Components => {
    const sign = 'specialValue' in types ? infinitySign(text) : 0;
    return sign === 0 ? read(text) : { specialValue: sign < 0 ? 'NEGATIVE_INFINITY' : 'POSITIVE_INFINITY' };
  };
  return (precision: number): ConnectCodec => ({
    schema: semantic(structOf(fields), `time.Structured${name}`),
    encode(text) {
      const components: Components = { ...readFinite(text), precision };
      return `{${fields.map(({ field }) => `"${field}":${JSON.stringify(components[field] ?? null)}`).join(',')}}`;
    },
  });
}

function clock(text: string): Components {
  const seconds = clockSeconds(text);
  return {
    hour: Math.floor(seconds / 3600),
    minute: Math.floor(seconds / 60) % 60,
    second: seconds % 60,
    nanos: Number(fraction(text).padEnd(9, '0')),
  };
}

const moment = (text: string): Components => ({ ...civilDate(text), ...clock(text) });

function duration(text: string): Components {
  const { micros, ...parts } = intervalParts(text);
  if (parts.hours !== (parts.hours | 0)) throw new RangeError('the hours are beyond 32 bits');
  return { ...parts, nanos: micros * 1000 };
}

export const STRUCTURED = {
  date: structured('Date', { ...DATE, ...SPECIAL }, (text) => ({ ...civilDate(text) })),
  time: structured('Time', { ...CLOCK, ...PRECISION }, clock),
  timetz: structured('ZonedTime', { ...CLOCK, ...OFFSET, ...PRECISION }, (text) => ({
    ...clock(text),
    offsetSeconds: zoneSeconds(text),
  })),
  timestamp: structured('Timestamp', { ...DATE, ...CLOCK, ...SPECIAL, ...PRECISION }, moment),
  timestamptz: structured(
    'ZonedTimestamp',
    { ...DATE, ...CLOCK, ...OFFSET, zoneId: 'string', ...SPECIAL, ...PRECISION },
    (text) => ({ ...moment(text), offsetSeconds: 0, zoneId: 'Z' }),
  ),
  interval: structured('Duration', { ...DURATION, seconds: 'int64', nanos: 'int32', ...PRECISION }, duration),
};
