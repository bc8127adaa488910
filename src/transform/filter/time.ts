import { EvaluationError, exact, type Numeric } from './values.ts';

const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)?)?$/;

/** Nanoseconds since 1970. A time without a zone is in UTC. */
export function parseTime(text: string): Numeric {
  const [, day, clock = '00:00:00', fraction = '', zone = 'Z'] = TIME.exec(text) ?? [];
  const milliseconds = Date.parse(`${day}T${clock}${zone}`);
  // Date reads 30 February as a day in March.
  if (Number.isNaN(milliseconds) || !new Date(`${day}`).toISOString().startsWith(`${day}`)) {
    throw new EvaluationError('expected a time such as 2024-02-07 or 2024-02-07T15:35:33Z');
  }
  return exact(BigInt(milliseconds) * 1_000_000n + BigInt(fraction.padEnd(9, '0')));
}

const NANOSECONDS: Record<string, number> = { ns: 1, us: 1e3, µs: 1e3, ms: 1e6, s: 1e9, m: 60e9, h: 3600e9 };

/** Nanoseconds in a duration such as `1h30m`. */
export function parseDuration(text: string): Numeric {
  const unsigned = text.replace(/^[+-]/, '');
  const parts = [...unsigned.matchAll(/(\d{1,19}(?:\.\d+)?)(ns|us|µs|ms|s|m|h)/gy)];
  if (text !== '0' && (unsigned === '' || parts.map(([whole]) => whole).join('') !== unsigned)) {
    throw new EvaluationError('expected a duration such as 1h30m');
  }
  const lengths = parts.map(([, amount, unit = '']) => BigInt(Math.round(Number(amount) * (NANOSECONDS[unit] ?? 0))));
  return exact(lengths.reduce((sum, length) => sum + length, 0n) * (text.startsWith('-') ? -1n : 1n));
}
