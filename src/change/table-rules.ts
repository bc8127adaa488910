/** An event's payloads and their schemas as JSON text. Only those that a condition reaches are parsed. */
export type FilterInput = Readonly<Record<'key' | 'value' | 'keySchema' | 'valueSchema', string | null>>;

export type Treatment = 'exclude' | 'mask' | 'hash';

/** What a destination needs to know of the rules and filters that match a table. */
export interface TableRules {
  topic?: string;
  key?: readonly string[];
  /** What has been done to each hidden column. */
  hidden?: ReadonlyMap<string, Treatment>;
  /** Says whether to keep an event. It is asked for each event, since one change can give two that fare differently. */
  filter?: (event: FilterInput) => boolean;
}
