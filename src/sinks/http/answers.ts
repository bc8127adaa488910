import { STATUS_CODES } from 'node:http';
import { fatal, rejected } from '../shared/failures.ts';
import { SinkError } from '../sink.ts';

export interface Answer {
  status: number;
  retryAfter: string;
  location: string;
}

const MAX_RETRY_AFTER_MS = 3_600_000;
/** Client errors that blame the moment, and those that blame the event. All others blame a setting. */
const PASSING = new Set([408, 409, 421, 423, 425, 429]);
const REFUSING = new Set([400, 413, 422]);
const UNAUTHORIZED = new Set([401, 403, 407]);

/** Retry-After holds seconds or a date. */
export function retryAfterMs(header: string, nowMs: number): number {
  const delayMs = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - nowMs;
  return delayMs > 0 ? Math.min(delayMs, MAX_RETRY_AFTER_MS) : 0;
}

/** What an answer means for the event at `index`. Its body is never shown, as it may echo a row. */
export function failureOf({ status, retryAfter }: Answer, index: number): SinkError | undefined {
  if (status >= 200 && status < 300) return undefined;
  const message = `the HTTP receiver answered ${status} ${STATUS_CODES[status] ?? ''}`.trim();
  if (status >= 500 || PASSING.has(status) || (status === 413 && retryAfter !== '')) {
    const remedy = 'Check the receiver’s log.';
    return new SinkError(message, { kind: 'retry', remedy, retryAfterMs: retryAfterMs(retryAfter, Date.now()) });
  }
  if (REFUSING.has(status)) return rejected(message, 'Make the receiver take this event.', index);
  if (UNAUTHORIZED.has(status)) return fatal(message, 'Check sink.http.authentication.');
  return fatal(message, status < 400 ? 'Set sink.http.url to the final address.' : 'Check sink.http.url.');
}

/** Other redirects turn the request into a GET without the event, and another origin would see the credentials. */
export function redirectOf({ status, location }: Answer, from: URL): URL | undefined {
  if ((status !== 307 && status !== 308) || location === '' || !URL.canParse(location, from.href)) return undefined;
  const to = new URL(location, from);
  return to.origin === from.origin ? to : undefined;
}
