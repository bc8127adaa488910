/**
 * Settles as `work` does, unless the signal aborts or the time runs out first. It does not stop the work: closing
 * the connection does. Unlike `Promise.race` it leaves nothing behind on a long-lived signal.
 */
export function bounded<T>(work: Promise<T>, signal: AbortSignal, timeoutMs: number): Promise<T> {
  const watch = { timer: undefined as NodeJS.Timeout | undefined, onAbort: () => {} };
  return new Promise<T>((resolve, reject) => {
    work.then(resolve, reject);
    watch.onAbort = () => reject(signal.reason);
    if (signal.aborted) return watch.onAbort();
    signal.addEventListener('abort', watch.onAbort);
    if (timeoutMs === Number.POSITIVE_INFINITY) return;
    watch.timer = setTimeout(() => reject(new Error(`no answer within ${timeoutMs / 1000} s`)), timeoutMs);
  }).finally(() => {
    clearTimeout(watch.timer);
    signal.removeEventListener('abort', watch.onAbort);
  });
}
