import { expect, test } from 'vitest';
import { orderingFor } from '../../src/sinks/nats/ordering.ts';

const stream = (version, config, peers = config.num_replicas - 1) => ({
  config: { ...config, metadata: version && { '_nats.ver': version } },
  cluster: { name: 'c', replicas: Array(peers).fill({}) },
});
const [one, three, atomic] = [{ num_replicas: 1 }, { num_replicas: 3 }, { num_replicas: 3, allow_atomic: true }];

test.each([
  ['three replicas on 2.10', stream(undefined, three), 'serial'],
  ['three replicas on 2.15', stream('2.15.3', three), 'serial'],
  ['atomic batches on 2.12.0, which take no ids', stream('2.12.0', atomic), 'serial'],
  ['atomic batches on 2.12.1', stream('2.12.1', atomic), 'atomic'],
  ['atomic batches on 2.100', stream('2.100.0', atomic), 'atomic'],
  ['one replica', stream('2.15.3', one), 'chain'],
  ['one replica that is moving', stream('2.15.3', one, 1), 'serial'],
])('the ordering for %s', (_, info, ordering) => {
  expect(orderingFor(info, { cluster: 'c', jetstream: true })).toBe(ordering);
});

test.each([
  ['in a cluster', { cluster: 'c', jetstream: true }, 'serial'],
  ['on a lone server', { jetstream: true }, 'chain'],
  ['behind a server without JetStream', {}, 'serial'],
])('the ordering for an unknown stream %s', (_, server, ordering) => {
  expect(orderingFor(null, server)).toBe(ordering);
});
