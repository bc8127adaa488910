import { setTimeout as sleep } from 'node:timers/promises';

/** Thrown by a condition that can no longer come true, to end the wait at once. */
export class GiveUp extends Error {}

/** Calls `condition` until it returns something truthy, and returns that. One that throws is tried again. */
export async function waitFor(condition, { timeoutMs = 60_000, intervalMs = 25, what = String(condition) } = {}) {
  const deadline = Date.now() + timeoutMs;
  for (;;) {
    let cause;
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      if (error instanceof GiveUp) throw error;
      cause = error;
    }
    if (Date.now() > deadline) {
      throw new Error(`Waited ${timeoutMs} ms for ${what}${cause ? `: ${cause.message}` : ''}`, { cause });
    }
    // Asking costs CPU that the awaited work needs, so a long wait asks less often.
    await sleep(Math.max(intervalMs, Math.min(200, (timeoutMs - (deadline - Date.now())) / 10)));
  }
}
