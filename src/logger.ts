export type LogFields = Record<string, string | number | boolean | null | undefined>;

/** What the rest of the program knows of logging. Neither text nor fields may hold a secret or a row's values. */
export interface Logger {
  error(text: string, fields?: LogFields): void;
  warn(text: string, fields?: LogFields): void;
  info(text: string, fields?: LogFields): void;
  verbose(text: string, fields?: LogFields): void;
  debug(text: string, fields?: LogFields): void;
  /** The logger that `logging.loggers.NAME` configures. */
  named(name: string): Logger;
}

const ignore = () => {};

export const silentLogger: Logger = {
  error: ignore,
  warn: ignore,
  info: ignore,
  verbose: ignore,
  debug: ignore,
  named: () => silentLogger,
};
