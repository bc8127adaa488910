import { setImmediate as nextTurn } from 'node:timers/promises';
import kafkajs from 'kafkajs';
import { beforeAll, describe, expect, test } from 'vitest';
import { certificates, kafka, proxy, uniqueName, waitFor } from '../rig/index.js';
import { merge } from '../support/merge.js';
import { conformance, tlsConformance } from './support/conformance.js';
import { withAdmin } from './support/kafka-admin.js';
import { readKafka } from './support/readers.js';
import { attemptFailure, deliver, events, failureOf, idsOf, never, openSink, WRONG_PASSWORD } from './support/sinks.js';

const { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } = kafkajs;
const login = { enabled: true, user: 'alice', password: 'sesame' };
let server, link, files;

const read = (_, topics) => readKafka(server, topics);
const settings = (port, extra) => ({
  type: 'kafka',
  kafka: merge({ brokers: [`127.0.0.1:${port}`], timeout: 60, topics: { create: true } }, extra),
});

beforeAll(async () => {
  files = await certificates();
  server = await kafka({
    dedicated: true,
    listeners: { PROXIED: 'SASL_PLAINTEXT', SECURE: 'SASL_SSL', MUTUAL: 'SSL' },
    users: { alice: 'sesame', bob: 'sesame' },
    advertise: {
      async PROXIED(port) {
        link = await proxy('127.0.0.1', port);
        return link.port;
      },
    },
    settings: {
      'auto.create.topics.enable': false,
      'listener.name.mutual.ssl.client.auth': 'required',
      'authorizer.class.name': 'org.apache.kafka.metadata.authorizer.StandardAuthorizer',
      'allow.everyone.if.no.acl.found': true,
      'super.users': 'User:ANONYMOUS;User:alice',
      'broker.session.timeout.ms': 3000,
    },
  });
  return () => link.close();
});

/** Lets bob see the topics of a prefix, and so denies him all else there. */
async function restrict(prefix) {
  const entry = {
    resourceType: AclResourceTypes.TOPIC,
    resourceName: prefix,
    resourcePatternType: ResourcePatternTypes.PREFIXED,
    principal: 'User:bob',
    host: '*',
    operation: AclOperationTypes.DESCRIBE,
    permissionType: AclPermissionTypes.ALLOW,
  };
  await withAdmin(server, async (admin) => {
    await admin.createAcls({ acl: [entry] });
    await waitFor(async () => (await admin.describeAcls(entry)).resources.length > 0);
  });
  return { kafka: { sasl: { user: 'bob' } } };
}

tlsConformance({ files: () => files, secure: (_, tls) => settings(server.ports.MUTUAL, { tls }), stored: read });

describe.each(['PLAIN', 'SCRAM-SHA-256', 'scram-sha-512'])('SASL %s over TLS', (mechanism) => {
  const secure = (password) =>
    settings(server.ports.SECURE, { sasl: { ...login, mechanism, password }, tls: { ca: files.ca } });

  test('logs in', async () => {
    const prefix = uniqueName();
    await (await openSink(prefix, secure('sesame'))).write(events(prefix, 0, 2), never);
    expect(idsOf(await readKafka(server, [`${prefix}.public.a`]))).toEqual(['e0', 'e1']);
  });

  test('stops on a wrong password', async () => {
    const failure = await failureOf(openSink(uniqueName(), secure(WRONG_PASSWORD)));
    expect(failure).toMatchObject({ kind: 'fatal', remedy: expect.stringContaining('sink.kafka.sasl') });
  });
});

test('open fails where the listener wants a login and none is configured', async () => {
  const failure = await failureOf(openSink(uniqueName(), settings(link.port)));
  expect(failure.remedy).toContain('SASL');
});

test('a missing topic that nobody may create is named', async () => {
  const prefix = uniqueName();
  const failure = await attemptFailure(
    prefix,
    settings(link.port, { sasl: login, timeout: 6, topics: { create: false } }),
  );
  expect(failure).toMatchObject({ kind: 'fatal', message: `the Kafka topic ${prefix}.public.a does not exist` });
});

describe('a write that the broker stored without the sink hearing of it', () => {
  async function inDoubt() {
    const prefix = uniqueName();
    const sink = await openSink(prefix, settings(link.port, { sasl: login }));
    const stored = async () => idsOf(await readKafka(server, [`${prefix}.public.a`]));
    await sink.write(events(prefix, 0, 1), never);
    link.stall();
    const controller = new AbortController();
    const writing = failureOf(sink.write(events(prefix, 1, 3), controller.signal));
    await nextTurn();
    controller.abort();
    await writing;
    link.restore();
    await waitFor(async () => (await stored()).length === 3);
    return { prefix, sink, stored };
  }

  test('is not stored again by its retry', async () => {
    const { prefix, sink, stored } = await inDoubt();
    await deliver(sink, events(prefix, 1, 3));
    expect(await stored()).toEqual(['e0', 'e1', 'e2']);
  });

  test('does not make the broker drop other events in its place', async () => {
    const { prefix, sink, stored } = await inDoubt();
    await deliver(sink, events(prefix, 3, 5));
    expect(await stored()).toEqual(['e0', 'e1', 'e2', 'e3', 'e4']);
  });
});

conformance(
  () => ({
    server,
    link,
    read,
    settings: () => settings(link.port, { sasl: login }),
    impatient: { kafka: { timeout: 1 } },
    oversizedBytes: 2 * 1024 * 1024,
    refusing: restrict,
    wrongPassword: { kafka: { sasl: { password: WRONG_PASSWORD } } },
  }),
  { exactlyOnce: true, canCrash: true },
);
