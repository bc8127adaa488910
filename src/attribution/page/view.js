/** What the page shows lives in its URL: `window=15m`, or `start` and `end`, and `group_by`. */

const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export function readView() {
  const query = new URLSearchParams(location.search);
  return {
    window: query.has('start') || query.has('end') ? 'fixed' : (query.get('window') ?? '1h'),
    start: query.get('start') ?? '',
    end: query.get('end') ?? '',
    group_by: query.get('group_by') ?? 'service',
  };
}

export function writeView({ window, start, end, group_by }) {
  const query = new URLSearchParams(window === 'fixed' ? { start, end, group_by } : { window, group_by });
  history.pushState(null, '', `?${query}`);
}

/** The view's start and end at this moment. */
export function boundsOf({ window, start, end }) {
  if (window === 'fixed') return { start, end };
  const [, count, unit] = /^([1-9]\d{0,3})([smhd])$/.exec(window) ?? [];
  if (!unit) throw new Error('window must be a length such as 30s, 15m, 24h or 7d');
  const now = Date.now();
  return { start: new Date(now - count * UNIT_MS[unit]).toISOString(), end: new Date(now).toISOString() };
}
