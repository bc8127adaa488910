import { expect, test } from 'vitest';
import { Lifecycle } from '../../src/pipeline/lifecycle.ts';
import { StreamReader } from '../../src/pipeline/stream-reader.ts';

const aborted = (lifecycle) => ['draining', 'closed'].filter((state) => lifecycle.until(state).aborted);

test('a stop while streaming drains first, and a session that drains never becomes ready', () => {
  const lifecycle = new Lifecycle();
  expect([lifecycle.enter('streaming'), aborted(lifecycle)]).toEqual([true, []]);
  lifecycle.stop();
  expect([lifecycle.enter('ready'), lifecycle.state, aborted(lifecycle)]).toEqual([false, 'draining', ['draining']]);
});

test('a stop before anything was read closes at once', () => {
  const lifecycle = new Lifecycle();
  lifecycle.stop();
  expect([lifecycle.enter('streaming'), aborted(lifecycle)]).toEqual([false, ['draining', 'closed']]);
});

test('the first failure is the reason, also while draining', () => {
  const lifecycle = new Lifecycle();
  const first = new Error('first');
  lifecycle.enter('draining');
  lifecycle.fail(first);
  lifecycle.fail(new Error('second'));
  expect(lifecycle.until('closed').reason).toBe(first);
});

function readerUntil(until) {
  const handled = [];
  let handler;
  const replication = { consume: (given) => (handler = given), pause: () => (handler = null) };
  const processor = {
    transaction: null,
    handle(message) {
      handled.push(`${message.tag} ${message.commitLsn ?? message.lsn ?? ''}`.trim());
      if (message.tag === 'begin' || message.tag === 'commit') this.transaction = message.tag === 'begin' ? {} : null;
    },
  };
  const reader = new StreamReader(replication, processor, until);
  const send = (...messages) => messages.forEach((message) => void handler?.(message));
  return { reader, ended: reader.read(), send, handled };
}

const begin = (commitLsn) => ({ tag: 'begin', commitLsn });

test('a reader ends before the first transaction that needs a newer publication', async () => {
  const { ended, send, handled } = readerUntil(100n);
  send(begin(99n), { tag: 'insert', lsn: 150n }, { tag: 'commit' }, begin(100n), { tag: 'commit' });
  await ended;
  expect(handled).toEqual(['begin 99', 'insert 150', 'commit', 'keepalive 100']);
});

test('a reader that is told to end finishes its transaction, and begins no other', async () => {
  const { reader, send, handled } = readerUntil(null);
  send(begin(10n));
  const ending = reader.end(60_000);
  send({ tag: 'commit' }, begin(20n), { tag: 'commit' });
  await ending;
  expect(handled).toEqual(['begin 10', 'commit']);
});
