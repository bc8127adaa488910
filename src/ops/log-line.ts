import type { LogFields } from '../logger.ts';

export interface LogRecord {
  time: Date;
  level: string;
  logger: string;
  caller: string | undefined;
  text: string;
  fields: LogFields;
}

/** Names come from the database: they must not be able to forge a line or to drive a terminal. */
export const printable = (text: string): string =>
  text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`);

/** `[2024/02/07T15:35:33.391] [INFO] [Name] text key=value`, in local time as the classic tool has it. */
export function textLine({ time, level, logger, caller, text, fields }: LogRecord): string {
  const local = new Date(time.getTime() - time.getTimezoneOffset() * 60_000);
  const stamp = local.toISOString().slice(0, -1).replaceAll('-', '/');
  const tags = [stamp, level.toUpperCase(), logger, caller].filter(Boolean).map((tag) => `[${tag}]`);
  const pairs = Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}=${/^[^\s"=]+$/.test(String(value)) ? value : JSON.stringify(value)}`);
  return `${[...tags, text, ...pairs].join(' ').split('\n').map(printable).join('\n    ')}\n`;
}

export function jsonLine({ time, level, logger, caller, text, fields }: LogRecord): string {
  const own = { time, level, logger, message: text, caller };
  // Spread twice, so that these members come first and no field replaces one.
  return `${JSON.stringify({ ...own, ...fields, ...own })}\n`;
}
