import { tooLarge, withDelivered } from '../shared/failures.ts';
import { groupBy } from '../shared/group-by.ts';
import { type Message, SinkError } from '../sink.ts';

const CONCURRENT_CALLS = 8;

/** A message as a service takes it. */
export interface Entry<T> {
  /** Entries of one group stay in order. */
  group: string;
  bytes: number;
  request: T;
}

export type IndexedEntry<T> = Entry<T> & { index: number };

export interface Service<T> {
  limits: { entryBytes: number; entrySetting: string; callEntries: number; callBytes: number };
  entryOf(message: Message): Entry<T>;
  /** Makes one call, and gives each entry's failure, or undefined where it is stored. */
  call(entries: IndexedEntry<T>[]): Promise<(SinkError | undefined)[]>;
}

/** Puts the first entry of as many groups as fit into each of a few calls. */
function nextRound<T>(
  queues: Iterable<IndexedEntry<T>[]>,
  { callEntries, callBytes }: Service<T>['limits'],
): IndexedEntry<T>[][] {
  const calls: IndexedEntry<T>[][] = [];
  let bytes = 0;
  for (const queue of queues) {
    const entry = queue[0] as IndexedEntry<T>;
    const call = calls.at(-1);
    bytes += entry.bytes;
    if (call && call.length < callEntries && bytes <= callBytes) call.push(entry);
    else if (calls.length === CONCURRENT_CALLS) break;
    else {
      calls.push([entry]);
      bytes = entry.bytes;
    }
  }
  return calls;
}

/**
 * Kinesis and SQS may store one entry of a call and fail the one before it. So only one entry of each group is ever
 * in flight, and no failure can change a group's order.
 */
export class OrderedWriter {
  /** Messages that a failed write stored beyond its `delivered`, which its retry need not send again. */
  readonly #stored = new WeakSet<Message>();

  async write<T>(batch: readonly Message[], service: Service<T>): Promise<void> {
    let delivered = batch.length;
    try {
      await this.#send(batch, service);
    } catch (error) {
      delivered = batch.findIndex((message) => !this.#stored.has(message));
      throw withDelivered(error, delivered);
    } finally {
      for (const message of batch.slice(0, delivered)) this.#stored.delete(message);
    }
  }

  async #send<T>(batch: readonly Message[], service: Service<T>): Promise<void> {
    let { entries, refusal } = this.#entries(batch, service);
    const queues = groupBy(entries, ({ group }) => group);
    while (queues.size > 0) {
      const calls = nextRound(queues.values(), service.limits);
      const outcomes = await Promise.allSettled(calls.map((call) => this.#call(batch, call, service)));
      for (const outcome of outcomes) {
        if (outcome.status === 'rejected') throw outcome.reason;
        for (const found of outcome.value) if (!refusal || found.index < refusal.index) refusal = found;
      }
      for (const { group } of calls.flat()) queues.get(group)?.shift();
      // What comes before a refused message is still sent, and nothing more that comes after it.
      for (const [group, [next]] of queues) if (!next || (refusal && next.index > refusal.index)) queues.delete(group);
    }
    if (refusal) throw refusal;
  }

  #entries<T>(batch: readonly Message[], service: Service<T>): { entries: IndexedEntry<T>[]; refusal?: SinkError } {
    const { entryBytes, entrySetting } = service.limits;
    const entries: IndexedEntry<T>[] = [];
    for (const [index, message] of batch.entries()) {
      if (this.#stored.has(message)) continue;
      const entry = service.entryOf(message);
      if (entry.bytes > entryBytes) return { entries, refusal: tooLarge(entry.bytes, entryBytes, entrySetting, index) };
      entries.push({ ...entry, index });
    }
    return { entries };
  }

  /** Gives the refusals of single entries, and throws any other failure. */
  async #call<T>(batch: readonly Message[], call: IndexedEntry<T>[], service: Service<T>): Promise<SinkError[]> {
    const failures = await service.call(call);
    for (const [at, { index }] of call.entries()) if (!failures[at]) this.#stored.add(batch[index] as Message);
    const found = failures.filter((failure) => failure instanceof SinkError);
    const other = found.find(({ kind }) => kind !== 'rejected');
    if (other) throw other;
    return found;
  }
}
