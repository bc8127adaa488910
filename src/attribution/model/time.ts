const RFC_3339 = /^(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d:\d\d)(?:\.(\d+))?(?:[Zz]|([+-])([01]\d|2[0-3]):([0-5]\d))$/;

/** Microseconds since 1970, with further digits cut off; null when the text is not an RFC 3339 time. */
export function parseTime(text: string): bigint | null {
  const [, date, time, fraction = '', sign, hours = '0', minutes = '0'] = RFC_3339.exec(text) ?? [];
  const wallMs = Date.parse(`${date}T${time}Z`);
  // Date.parse rolls 30 February over into March.
  if (Number.isNaN(wallMs) || new Date(wallMs).getUTCDate() !== Number(date?.slice(8))) return null;
  const offsetMs = (sign === '-' ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
  return BigInt(wallMs - offsetMs) * 1000n + BigInt(fraction.slice(0, 6).padEnd(6, '0'));
}

/** RFC 3339 in UTC, with only as much of the fraction as it takes. */
export function formatTime(us: bigint): string {
  const fraction = ((us % 1_000_000n) + 1_000_000n) % 1_000_000n;
  const seconds = new Date(Number((us - fraction) / 1000n)).toISOString().slice(0, -5);
  return `${seconds}${`.${String(fraction).padStart(6, '0')}`.replace(/\.?0*$/, '')}Z`;
}

/** The last microsecond that a JavaScript number holds exactly, in the year 2255. No span lies beyond it. */
export const LAST_US = BigInt(Number.MAX_SAFE_INTEGER);
