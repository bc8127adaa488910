/**
 * The states of one connection's session, in the only order in which it can pass through them.
 *
 * - `preparing`: publications and stored state are brought up to date. Nothing is read, so a stop has nothing to finish.
 * - `catching_up`: the stream is read as far as a publication that is too new for its start. Nothing is copied.
 * - `streaming`: the stream and the copies run, but a newly selected table may still lack some changes.
 * - `ready`: whatever commits from now on is captured.
 * - `draining`: no new work begins, and what is under way is delivered and recorded.
 * - `closed`: all work is abandoned, after a failure or at the end of a clean stop.
 */
const STATES = ['preparing', 'catching_up', 'streaming', 'ready', 'draining', 'closed'] as const;

export type SessionState = (typeof STATES)[number];

export class Lifecycle {
  #state: SessionState = 'preparing';
  readonly #reached = new Map(STATES.map((state) => [state, new AbortController()]));

  get state(): SessionState {
    return this.#state;
  }

  /** Aborts when the session gets to this state or past it. After a failure, its reason is the error. */
  until(state: SessionState): AbortSignal {
    return (this.#reached.get(state) as AbortController).signal;
  }

  /** Returns false, and changes nothing, if the session is already there or further. */
  enter(state: SessionState, reason?: unknown): boolean {
    if (STATES.indexOf(state) <= STATES.indexOf(this.#state)) return false;
    this.#state = state;
    for (const passed of STATES.slice(0, STATES.indexOf(state) + 1)) this.#reached.get(passed)?.abort(reason);
    return true;
  }

  fail(error: unknown): void {
    this.enter('closed', error);
  }

  stop(): void {
    this.enter(this.#state === 'preparing' ? 'closed' : 'draining');
  }
}
