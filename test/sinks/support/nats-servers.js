import { nanos, nkeys } from 'nats';
import { freePort, nats, waitFor } from '../../rig/index.js';
import { withNats } from './readers.js';

/** Makes the stream `prefix` for that topic prefix. `windowMs` is its duplicate window. */
export function addStream(options, prefix, { windowMs = 120_000, ...config } = {}, timeoutMs = undefined) {
  const stream = { name: prefix, subjects: [`${prefix}.>`], duplicate_window: nanos(windowMs), ...config };
  return withNats(options, (_, { streams }) => streams.add(stream), timeoutMs);
}

/** How many messages one server's own replica of a stream has. */
async function replicaCount(monitorPort, stream) {
  const report = await (await fetch(`http://127.0.0.1:${monitorPort}/jsz?accounts=true&streams=true`)).json();
  const streams = report.account_details.flatMap((account) => account.stream_detail ?? []);
  return streams.find(({ name }) => name === stream).state.messages;
}

/** Three servers that replicate. The options are those of each `nats`. */
export async function natsCluster({ config = '', ...options } = {}) {
  const ports = [await freePort(), await freePort(), await freePort()];
  const monitors = [await freePort(), await freePort(), await freePort()];
  const routes = ports.map((port) => `"nats://127.0.0.1:${port}"`).join();
  const member = (port, at) =>
    `http: 127.0.0.1:${monitors[at]}\nserver_name: n${port}\ncluster { name: c, listen: "127.0.0.1:${port}", routes: [${routes}] }\n${config}`;
  const servers = await Promise.all(
    ports.map((port, at) => nats({ dedicated: true, ...options, config: member(port, at) })),
  );
  const canReplicate = (timeoutMs) =>
    waitFor(() => addStream({ servers: servers[0].url }, 'ready', { num_replicas: 3 }, 2000), { timeoutMs });
  // Now and then a new 2.10 cluster finds "no suitable peers" for as long as it runs.
  await canReplicate(15_000).catch(async () => {
    await Promise.all(servers.map((server) => server.stop().then(server.start)));
    await canReplicate(60_000);
  });
  return servers.map((server, at) => ({
    ...server,
    name: `n${ports[at]}`,
    countIn: (stream) => replicaCount(monitors[at], stream),
  }));
}

function signedClaims(issuer, subject, claims) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const body = { iat: 1, iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { version: 2, ...claims } };
  const text = `${encode({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encode(body)}`;
  return `${text}.${Buffer.from(issuer.sign(Buffer.from(text))).toString('base64url')}`;
}

/** A server that trusts an operator, and the `jwt` and `seed` of a user whose account has JetStream. */
export async function natsWithOperator() {
  const [operator, user] = [nkeys.createOperator(), nkeys.createUser()];
  const [system, account] = [nkeys.createAccount(), nkeys.createAccount()];
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const preload = (keys, limits) => {
    const claims = { type: 'account', limits: { ...unlimited, conn: -1, imports: -1, exports: -1, ...limits } };
    return `${keys.getPublicKey()}: ${signedClaims(operator, keys, claims)}`;
  };
  const config = `operator: ${signedClaims(operator, operator, { type: 'operator' })}
    system_account: ${system.getPublicKey()}
    resolver: MEMORY
    resolver_preload {
      ${preload(system)}
      ${preload(account, { disk_storage: -1, streams: -1, consumer: -1 })}
    }`;
  return {
    ...(await nats({ dedicated: true, config })),
    jwt: signedClaims(account, user, { type: 'user', ...unlimited }),
    seed: Buffer.from(user.getSeed()).toString(),
  };
}
