import type { Outgoing } from '../sink.ts';
import { fatal } from './failures.ts';

const VERSION = 1;

/** What a sink keeps on its server under exactly-once delivery. */
export interface Stored {
  position: string | null;
}

export const encodeStored = <T extends Stored>(state: T) => JSON.stringify({ version: VERSION, ...state });

function parse(text: string): { version?: unknown; position?: unknown } | null {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

export function decodeStored<T extends Stored = Stored>(text: string, where: string): T {
  const state = parse(text);
  if (state?.version !== VERSION || (state.position !== null && typeof state.position !== 'string')) {
    throw fatal(
      `${where} holds no position that this version of Hypertail can read`,
      'Use the version that wrote it, or delete it: events since the slot’s position then come again.',
    );
  }
  return state as T;
}

export function positionOf(message: Outgoing | undefined): string {
  if (message?.position === undefined) {
    throw fatal('a message has no position under exactly-once delivery', 'Report this as a bug.');
  }
  return message.position;
}
