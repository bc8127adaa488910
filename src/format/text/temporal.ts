/** Readers for dates and times as PostgreSQL prints them under `SESSION_SETTINGS`. No `Date` is involved. */

const SECONDS_PER_DAY = 86_400;

export interface CivilDate {
  /** Astronomical: 1 BC is year 0. */
  year: number;
  month: number;
  day: number;
}

interface Interval {
  months: number;
  days: number;
  micros: bigint;
}

const ZERO = 48;

function digits(text: string, from: number, to: number): number {
  let value = 0;
  let at = from;
  do {
    const digit = text.charCodeAt(at) - ZERO;
    if (!(digit >= 0 && digit <= 9)) throw new SyntaxError('a date or time lacks a digit');
    value = value * 10 + digit;
  } while (++at < to);
  return value;
}

export const pad = (value: number, width: number): string => String(value).padStart(width, '0');

/** 1 for `infinity`, -1 for `-infinity`, otherwise 0. */
export function infinitySign(text: string): number {
  if (text.charCodeAt(text.length - 1) !== 121) return 0;
  return text === 'infinity' ? 1 : text === '-infinity' ? -1 : 0;
}

/** The date that a `date` or a timestamp starts with. */
export function civilDate(text: string): CivilDate {
  const dash = text.indexOf('-', 4);
  const year = digits(text, 0, dash);
  return {
    year: text.endsWith(' BC') ? 1 - year : year,
    month: digits(text, dash + 1, dash + 3),
    day: digits(text, dash + 4, dash + 6),
  };
}

/** Days since 1970 of a `date` or a timestamp. Years are counted from March, which puts the leap day last. */
export function epochDays(text: string): number {
  const { year, month, day } = civilDate(text);
  const years = month > 2 ? year : year - 1;
  const leapDays = Math.floor(years / 4) - Math.floor(years / 100) + Math.floor(years / 400);
  const daysSinceMarch = Math.floor((153 * ((month + 9) % 12) + 2) / 5) + day - 1;
  return years * 365 + leapDays + daysSinceMarch - 719_468;
}

/** Whole seconds since midnight of a time or a timestamp, before any zone is applied. */
export function clockSeconds(text: string): number {
  const colon = text.indexOf(':');
  const minutes = digits(text, colon - 2, colon) * 60 + digits(text, colon + 1, colon + 3);
  return minutes * 60 + digits(text, colon + 4, colon + 6);
}

/** The digits after the point of a time or a timestamp. PostgreSQL prints no trailing zero. */
export function fraction(text: string): string {
  const from = text.indexOf('.') + 1;
  if (from === 0) return '';
  let to = from;
  while (text.charCodeAt(to) >= ZERO && text.charCodeAt(to) <= ZERO + 9) to++;
  return text.slice(from, to);
}

export const epochSeconds = (text: string): number => epochDays(text) * SECONDS_PER_DAY + clockSeconds(text);

/** Seconds east of UTC of a `timetz`. */
export function zoneSeconds(text: string): number {
  const match = /([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?$/.exec(text);
  if (!match) throw new SyntaxError('a time lacks its zone');
  const [, sign, hours, minutes = 0, seconds = 0] = match;
  return (sign === '-' ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

/** `HH:MM:SS` of a `timetz` in UTC, wrapped at midnight. */
export function utcClock(text: string): string {
  const seconds = (clockSeconds(text) - zoneSeconds(text) + SECONDS_PER_DAY) % SECONDS_PER_DAY;
  return `${pad(Math.floor(seconds / 3600), 2)}:${pad(Math.floor(seconds / 60) % 60, 2)}:${pad(seconds % 60, 2)}`;
}

/** Seconds and their fraction as a decimal count of 10^-places seconds, rounded down. */
export function inUnits(seconds: number, fractionDigits: string, places: number): string {
  const part = fractionDigits.slice(0, places).padEnd(places, '0');
  return seconds > 0 ? seconds + part : String(BigInt(seconds) * 10n ** BigInt(places) + BigInt(part));
}

/** `YYYY-MM-DD` of a `date` or a timestamp. `longYearSign` precedes a year of more than four digits. */
export function isoDate(text: string, longYearSign: string): string {
  if (text[4] === '-' && !text.endsWith(' BC')) return text.slice(0, 10);
  const { year, month, day } = civilDate(text);
  const sign = year < 0 ? '-' : year > 9999 ? longYearSign : '';
  return `${sign}${pad(Math.abs(year), 4)}-${pad(month, 2)}-${pad(day, 2)}`;
}

/** `YYYY-MM-DDTHH:MM:SS` of a timestamp, and its fraction with at least `places` digits. */
export function isoTimestamp(text: string, longYearSign: string, places = 0): string {
  const clock = text.indexOf(' ') + 1;
  if (text[clock + 2] !== ':') throw new SyntaxError('a timestamp lacks its time');
  const part = fraction(text).padEnd(places, '0');
  return `${isoDate(text, longYearSign)}T${text.slice(clock, clock + 8)}${part && `.${part}`}`;
}

const INTERVAL =
  /^(?:([+-]?\d+) years? ?)?(?:([+-]?\d+) mons? ?)?(?:([+-]?\d+) days? ?)?(?:([+-]?)(\d+):(\d\d):(\d\d)(?:\.(\d{1,6}))?)?$/;

function parseInterval(text: string): Interval {
  const match = INTERVAL.exec(text);
  if (!match || text === '') throw new SyntaxError('not an interval');
  const [, years = 0, months = 0, days = 0, sign, hours = 0, minutes = 0, seconds = 0, part = ''] = match;
  const micros = BigInt(inUnits(Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds), part, 6));
  return { months: Number(years) * 12 + Number(months), days: Number(days), micros: sign === '-' ? -micros : micros };
}

const MICROS_PER_DAY = 86_400_000_000n;
/** A twelfth of 365.25 days. */
const MICROS_PER_MONTH = 2_629_800_000_000n;

export function intervalMicros(text: string): bigint {
  const { months, days, micros } = parseInterval(text);
  return BigInt(months) * MICROS_PER_MONTH + BigInt(days) * MICROS_PER_DAY + micros;
}

/** An interval's components as PostgreSQL prints them. Those of the clock all have its sign. */
export function intervalParts(text: string) {
  const { months, days, micros } = parseInterval(text);
  return {
    years: (months / 12) | 0,
    months: (months % 12) | 0,
    days,
    hours: Number(micros / 3_600_000_000n),
    minutes: Number((micros / 60_000_000n) % 60n),
    seconds: Number((micros / 1_000_000n) % 60n),
    micros: Number(micros % 1_000_000n),
  };
}
