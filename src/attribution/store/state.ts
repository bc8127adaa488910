import type { Session } from './database.ts';

export interface State {
  /** Names this set of results to the broker, so that a new database reads the topics from their start. */
  store_id: string;
  horizon_us: number;
  /** Every change that committed at the source before this time is in the results. */
  complete_us: number | null;
}

export const readState = (session: Session): Promise<State> =>
  session.row<State>('SELECT store_id, horizon_us, complete_us FROM state');

/** Counts of what is stored now, so a repeated event does not raise them and a fixed span lowers them. */
export interface Counts {
  malformed_spans: number;
  spans_in_cycles: number;
  unresolved_spans: number;
  unreadable_events: number;
}

export const readCounts = (session: Session): Promise<Counts> =>
  session.row<Counts>(`
    SELECT count(*) FILTER (WHERE state = 'malformed') AS malformed_spans,
           count(*) FILTER (WHERE in_cycle) AS spans_in_cycles,
           count(*) FILTER (WHERE unresolved) AS unresolved_spans,
           (SELECT count(*) FROM rejected) AS unreadable_events
    FROM span WHERE state = 'malformed' OR in_cycle OR unresolved`);
