/** Exit codes. Those above 1 keep the meaning that timescaledb-event-streamer gives them. */
export const EXIT = {
  ok: 0,
  failure: 1,
  configOpen: 3,
  configRead: 4,
  configParse: 5,
  connectionString: 6,
  postgresVersion: 11,
  timescaleVersion: 12,
  replication: 16,
  noExtension: 17,
  stateStorage: 18,
  slotLost: 30,
  plugin: 50,
} as const;

export interface FailureOptions {
  /** What the operator should do about it. */
  remedy: string;
  exitCode?: number;
  /** Whether the same attempt can succeed later with nothing changed, as after an outage. */
  retryable?: boolean;
  cause?: unknown;
}

/** A failure that is shown as one plain message, without a stack. It never holds a secret or a row's values. */
export class HypertailError extends Error {
  readonly remedy: string;
  readonly exitCode: number;
  readonly retryable: boolean;

  constructor(message: string, options: FailureOptions) {
    super(message, { cause: options.cause });
    this.name = new.target.name;
    this.remedy = options.remedy;
    this.exitCode = options.exitCode ?? EXIT.failure;
    this.retryable = options.retryable ?? false;
  }
}

/** The message of anything thrown. Node.js leaves it empty when a connection fails on several addresses. */
export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.message === '') return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** Cause and remedy on one line. */
export function explain(error: unknown): string {
  const cause = messageOf(error);
  return error instanceof HypertailError ? `${cause.replace(/\.$/, '')}. ${error.remedy}` : cause;
}
