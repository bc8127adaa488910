import { afterEach, describe, expect, test } from 'vitest';
import { uniqueName } from '../../rig/index.js';
import { awsError } from './aws.js';
import { attemptFailure, deliver, events, failureOf, idsOf, openSink, WRONG_PASSWORD } from './sinks.js';

/** Ids by the key of the event that has them. */
function byKey(ids, batch) {
  const groups = {};
  for (const id of ids) {
    const { topic, key } = batch.find((message) => message.id === id);
    groups[topic + key] = [...(groups[topic + key] ?? []), id];
  }
  return groups;
}

/**
 * What Kinesis and SQS have in common. `sizeOf(input)` counts the entries of a call that writes, and
 * `failSome(input, fails)` makes that call with a failure for each entry for which `fails()` is true.
 */
export function awsCases({ gate, settings, read, sizeOf, failSome }) {
  afterEach(() => {
    gate().intercept = undefined;
  });

  describe.each(['table', 'key'])('in the order of each %s', (order) => {
    test('entries that fail within a call are sent again, and only those', async () => {
      const prefix = uniqueName();
      const sink = await openSink(prefix, await settings(prefix, { order }));
      const batch = events(prefix, 0, 90, ['a', 'b', 'c']);
      const sizes = [];
      let seen = 0;
      gate().intercept = (_, input) => {
        if (!sizeOf(input)) return undefined;
        sizes.push(sizeOf(input));
        return failSome(input, () => ++seen % 11 === 0);
      };
      await deliver(sink, batch);
      const grouped = (ids) => byKey(ids, order === 'key' ? batch : batch.map((message) => ({ ...message, key: '' })));
      expect(grouped(idsOf(await read(prefix)))).toEqual(grouped(idsOf(batch)));
      expect(seen).toBe(batch.length + Math.floor(seen / 11));
      expect(Math.max(...sizes) > 3).toBe(order === 'key');
    });
  });

  test.each([
    ['ThrottlingException', 400, 'retry'],
    ['ProvisionedThroughputExceededException', 400, 'retry'],
    ['ExpiredTokenException', 400, 'retry'],
    ['Whatever', 503, 'retry'],
    ['KMSDisabledException', 400, 'fatal'],
  ])('%s with the status %i is a failure of kind %s, and the SDK does not retry it', async (type, status, kind) => {
    const prefix = uniqueName();
    let calls = 0;
    gate().intercept = (_, input) => {
      if (sizeOf(input) && ++calls > 1) throw awsError(type, status);
    };
    expect(await attemptFailure(prefix, await settings(prefix))).toMatchObject({ kind, delivered: 1 });
    expect(calls).toBe(2);
  });

  test('signs with the session token, and refuses half of a key', async () => {
    const prefix = uniqueName();
    const tokens = new Set();
    gate().intercept = (_, __, headers) => void tokens.add(headers['x-amz-security-token']);
    await openSink(prefix, await settings(prefix, { aws: { sessiontoken: 'temporary' } }));
    expect([...tokens]).toEqual(['temporary']);
    const failure = await failureOf(openSink(prefix, await settings(prefix, { aws: { secretaccesskey: '' } })));
    expect(failure).toMatchObject({ kind: 'fatal', remedy: expect.stringContaining('secretaccesskey') });
  });
}

/** The part of a conformance target that both services share. */
export const awsTarget = (type, link, emulator) => ({
  link,
  read: (prefix) => emulator.read(prefix),
  impatient: { [type]: { timeout: 1 } },
  oversizedBytes: 1024 * 1024,
  refusing: () => ({ [type]: { aws: { accesskeyid: 'guest' } } }),
  wrongPassword: { [type]: { aws: { secretaccesskey: WRONG_PASSWORD } } },
});
